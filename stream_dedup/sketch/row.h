/* A sketch's row (see sketches.py), its scales, and the estimate and guards of two rows. */
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "stream-dedup needs a little-endian CPU"
#endif

/* Packed, since a row lies at any offset. */
typedef struct __attribute__((packed, may_alias)) {
    uint64_t fingerprint;
    double weight;
    int32_t scale;
} Header;

enum { ROW_SAMPLES_AT = sizeof(Header) };

typedef struct {
    int bins, bits, block, scales, scale_bytes, row_bytes;
    double growth, least_items;
    double typical_weight; /* zero unless the scale is fixed */
    int figures_at, fields_at; /* where each guard's bytes start, or zero if it is off */
} Layout;

static inline uint64_t row_fingerprint(const uint8_t *row) { return ((Header *)row)->fingerprint; }

static inline double row_weight(const uint8_t *row) { return ((Header *)row)->weight; }

static inline int32_t row_scale(const uint8_t *row) { return ((Header *)row)->scale; }

static inline double scale_factor(const Layout *layout, int scale) {
    double result = 1, square = layout->growth;
    for (int exponent = abs(scale); exponent; exponent >>= 1) {
        if (exponent & 1) result *= square;
        square *= square;
    }
    return scale >= 0 ? result : 1 / result;
}

static inline int row_first_scale(const Layout *layout, double weight) {
    if (layout->typical_weight) weight = layout->typical_weight;
    /* No sketch has a weight outside these, but a damaged row may. */
    if (!(weight > 1e-280)) weight = 1e-280;
    if (weight > 1e280) weight = 1e280;
    /* The logarithm only says where to start looking. */
    int scale = (int)(log(layout->least_items / weight) / log(layout->growth)) - 1;
    while (weight * scale_factor(layout, scale) < layout->least_items) scale++;
    return scale;
}

static inline int unequal_samples(const uint8_t *a, const uint8_t *b, int bytes, int bits) {
    int unequal = 0;
    if (bits == 8) {
        /* Counting in bytes lets the compiler compare a whole vector at a time. */
        for (int start = 0; start < bytes; start += 128) {
            uint8_t count = 0;
            int end = start + 128 < bytes ? start + 128 : bytes;
            for (int at = start; at < end; at++) count += a[at] != b[at];
            unequal += count;
        }
        return unequal;
    }
    const uint64_t lowest_bits = UINT64_MAX / ((UINT64_C(1) << bits) - 1);
    for (int at = 0; at < bytes; at += 8) {
        uint64_t differing = 0;
        for (int i = 0; i < 8 && at + i < bytes; i++)
            differing |= (uint64_t)(a[at + i] ^ b[at + i]) << 8 * i;
        for (int shift = 1; shift < bits; shift *= 2) differing |= differing >> shift;
        unequal += __builtin_popcountll(differing & lowest_bits);
    }
    return unequal;
}

/* Negative when the rows share no scale, as an empty document does with any. */
static inline double row_estimate(const Layout *layout, const uint8_t *a, const uint8_t *b) {
    if (row_weight(a) == 0 || row_weight(b) == 0) return -1;
    if (row_fingerprint(a) == row_fingerprint(b)) return 1;
    int64_t ahead = (int64_t)row_scale(b) - row_scale(a);
    if (llabs(ahead) >= layout->scales) return -1;
    int common = layout->scales - (int)llabs(ahead);
    a += ROW_SAMPLES_AT + (ahead > 0 ? ahead : 0) * layout->scale_bytes;
    b += ROW_SAMPLES_AT + (ahead < 0 ? -ahead : 0) * layout->scale_bytes;

    double unequal = unequal_samples(a, b, common * layout->scale_bytes, layout->bits);
    double chance = 1.0 / (double)(UINT64_C(1) << layout->bits);
    double estimate = 1 - unequal / (common * (layout->bins / layout->block) * (1 - chance));
    if (estimate <= 0) return 0;
    if (layout->block > 1) estimate = pow(estimate, 1.0 / layout->block);
    return estimate < 0.9999 ? estimate : 0.9999;
}

/* The guards. tests/specification/guards.py explains them, and has these constants too. */

enum { FIGURE_TERMS = 15 };
static const uint64_t FIGURE_PRIME = 4294967291;
enum { MOST_SKETCHED_FIELDS = 12, FIELD_ROWS_AT = 12, FIELD_ROWS_BYTES = 384 };

/* Whether all the numbers of one text are among those of the other. */
static inline bool figures_allow(const uint8_t *a, const uint8_t *b) {
    uint32_t fewer[1 + FIGURE_TERMS], more[1 + FIGURE_TERMS];
    memcpy(fewer, a, sizeof fewer), memcpy(more, b, sizeof more);
    if (fewer[0] > more[0]) memcpy(fewer, b, sizeof fewer), memcpy(more, a, sizeof more);
    uint32_t added = more[0] - fewer[0];
    if (!fewer[0]) return true;
    if (added >= FIGURE_TERMS) return false;
    uint64_t quotient[1 + FIGURE_TERMS] = {1};
    for (uint32_t k = 1; k <= FIGURE_TERMS; k++) {
        uint64_t known = 0;
        for (uint32_t j = 0; j < k && j <= added; j++)
            known += quotient[j] * fewer[k - j] % FIGURE_PRIME;
        quotient[k] = (more[k] + FIGURE_PRIME - known % FIGURE_PRIME) % FIGURE_PRIME;
        if (k > added && quotient[k]) return false;
    }
    return true;
}

/* That of each field's small sketch, in a document with this many fields. */
static inline Layout field_layout(uint32_t count) {
    int room = FIELD_ROWS_BYTES / (count < MOST_SKETCHED_FIELDS ? count : MOST_SKETCHED_FIELDS);
    int bytes = (room - ROW_SAMPLES_AT) / 3 < 32 ? (room - ROW_SAMPLES_AT) / 3 : 32;
    return (Layout){.bins = 4 * bytes, .bits = 2, .block = 1, .scales = 3, .scale_bytes = bytes,
                    .row_bytes = ROW_SAMPLES_AT + 3 * bytes, .growth = 2,
                    .least_items = 5 * 4 * bytes};
}

/* Whether each field reaches the threshold, or is empty in both documents. */
static inline bool fields_allow(const uint8_t *a, const uint8_t *b, double threshold) {
    if (memcmp(a, b, FIELD_ROWS_AT)) return false;
    uint32_t count;
    memcpy(&count, a, sizeof count);
    if (count < 2) return true;
    const Layout small = field_layout(count);
    for (uint32_t i = 0; i < count && i < MOST_SKETCHED_FIELDS; i++) {
        size_t at = FIELD_ROWS_AT + i * small.row_bytes;
        double one = row_weight(a + at), other = row_weight(b + at);
        if (one == 0 && other == 0) continue;
        /* Whatever the samples say, similarity is at most the ratio of the weights. */
        if (fmin(one, other) / fmax(one, other) + 1e-9 < threshold) return false;
        if (row_estimate(&small, a + at, b + at) < threshold) return false;
    }
    return true;
}
