/* A sketch's row (see sketches.py), its scales, and the estimate from two rows. */
#pragma once

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "stream-dedup needs a little-endian CPU"
#endif

enum { ROW_WEIGHT_AT = 8, ROW_SCALE_AT = 16, ROW_SAMPLES_AT = 20 };

typedef struct {
    int bins, bits, block, scales, scale_bytes, row_bytes;
    double growth, least_items;
    double typical_weight; /* zero unless the scale is fixed */
} Layout;

static inline uint64_t row_fingerprint(const uint8_t *row) {
    uint64_t fingerprint;
    memcpy(&fingerprint, row, sizeof fingerprint);
    return fingerprint;
}

static inline double row_weight(const uint8_t *row) {
    double weight;
    memcpy(&weight, row + ROW_WEIGHT_AT, sizeof weight);
    return weight;
}

static inline int32_t row_scale(const uint8_t *row) {
    int32_t scale;
    memcpy(&scale, row + ROW_SCALE_AT, sizeof scale);
    return scale;
}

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
