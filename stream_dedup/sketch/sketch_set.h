/* A weighted set to a row. tests/specification/sketch.py says the same in numpy. */
#pragma once

#include "items.h"
#include "path.h"

static const double LIGHTEST = 1e-250, HEAVIEST = 1e250; /* as in document.py */

/* The halves of each element's seeded hash, and its weight at the first scale. */
typedef struct {
    uint32_t *low, *high;
    float *weights;
    size_t count;
} Elements;

INLINE uint64_t mix64(uint64_t value) {
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9;
    value = (value ^ value >> 27) * 0x94D049BB133111EB;
    return value ^ value >> 31;
}

INLINE uint64_t salt(uint64_t number) { return mix64(number + 0x9E3779B97F4A7C15); }

INLINE uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* Each path defines this, for values from -0.0 to under 2^63. */
INLINE int64_t whole_part(double value);

/* Read as integers, a negative number and a NaN are both larger than any real weight. */
INLINE uint64_t weight_bits(double weight) { return bits_of(weight + 0.0); /* -0.0 becomes 0.0 */ }

/* Zero for an empty set, and negative for weights that cannot be sketched. */
INLINE double total_weight(const double *weights, size_t count) {
    /* AVX2 has no 64-bit maximum. The high half of the largest weight holds its exponent, and the
       low half matters only next to a limit. */
    uint32_t high = 0;
    uint64_t present = 0;
    for (size_t i = 0; i < count; i++) {
        uint32_t half = weight_bits(weights[i]) >> 32;
        high = half > high ? half : high;
        present += weight_bits(weights[i]) != 0;
    }
    if (!present) return 0;
    uint64_t largest = (uint64_t)high << 32;
    if (high == bits_of(LIGHTEST) >> 32 || high == bits_of(HEAVIEST) >> 32)
        for (size_t i = 0; i < count; i++)
            if (weight_bits(weights[i]) > largest) largest = weight_bits(weights[i]);
    if (largest < bits_of(LIGHTEST) || largest > bits_of(HEAVIEST)) return -1;
    int exponent = (int)(largest >> 52) - 1022;
    double unit = ldexp(1, 62 - (64 - __builtin_clzll(present)) - exponent);
    int64_t total = 0;
    for (size_t i = 0; i < count; i++) total += whole_part(weights[i] * unit);
    return (double)total / unit;
}

enum { PREFETCH_STEP = 64 }; /* elements */

/* Fills `elements`, pads them with weightless ones, and returns the fingerprint. */
INLINE uint64_t prepare(const uint64_t *restrict hashes, const double *restrict weights,
                        uint64_t seed, double factor, Elements elements) {
    uint64_t fingerprint = 0, key = salt(seed);
    for (size_t start = 0; start < elements.count; start += PREFETCH_STEP) {
        /* In a batch the next set follows this one, and is loaded during the arithmetic here.
           A prefetch beyond the arrays cannot fault. */
        for (size_t i = start; i < start + PREFETCH_STEP; i += 8) {
            __builtin_prefetch(hashes + elements.count + i, 0, 2);
            __builtin_prefetch(weights + elements.count + i, 0, 2);
        }
        size_t end = start + PREFETCH_STEP;
        if (end > elements.count) end = elements.count;
        for (size_t i = start; i < end; i++) {
            uint64_t element = mix64(hashes[i] ^ key), weight = weight_bits(weights[i]);
            fingerprint += mix64(element + weight) & -(uint64_t)(weight != 0);
            elements.low[i] = (uint32_t)element;
            elements.high[i] = element >> 32;
            elements.weights[i] = (float)(weights[i] * factor);
        }
    }
    memset(elements.weights + elements.count, 0, MOST_LANES * sizeof(float));
    return fingerprint;
}

INLINE Reduced reduce(Elements elements, int scale, float factor, bool independent,
                      uint32_t *restrict starts, uint32_t *restrict counts) {
    uint32_t multiplier = (uint32_t)salt(scale) | 1, total = 0, fewest = UINT32_MAX;
    const size_t padded = (elements.count + MOST_LANES - 1) / MOST_LANES * MOST_LANES;
    for (size_t i = 0; i < padded; i++) {
        uint32_t draw = elements.high[i] * multiplier;
        float weight = elements.weights[i] * factor;
        starts[i] = elements.low[i] + draw;
        if (independent) draw = mix32(draw + (int32_t)weight * GOLDEN_32);
        total += counts[i] = (int32_t)(weight + (float)(int32_t)(draw >> 8) * 0x1p-24f);
        fewest = counts[i] - 1 < fewest ? counts[i] - 1 : fewest; /* zero wraps round */
    }
    return (Reduced){starts, counts, elements.count, total, fewest + 1};
}

/* An empty bin borrows from the next full one, going round. */
INLINE void fill_empty(uint32_t *minima, int bins) {
    int full = 0;
    while (full < bins && minima[full] == EMPTY_BIN) full++;
    if (full == bins) return;
    uint32_t next = minima[full] + full * GOLDEN_32;
    for (int bin = bins - 1; bin >= 0; bin--) {
        if (__builtin_expect(minima[bin] == EMPTY_BIN, 0)) minima[bin] = next + GOLDEN_32;
        next = minima[bin];
    }
}

/* `out` starts as zeros. */
INLINE void pack_samples(const Layout *layout, uint32_t *restrict minima, uint8_t *restrict out) {
    const int bins = layout->bins, bits = layout->bits, block = layout->block;
    if (count_empty((Bins){minima, bins})) fill_empty(minima, bins);
    if (bits == 8 && block == 1) {
        for (int bin = 0; bin < bins; bin++) out[bin] = mix32(minima[bin]) >> 24;
        return;
    }
    for (int bin = 0, at = 0; bin < bins; at += bits) {
        uint32_t value = 0;
        for (int i = 0; i < block; i++) value ^= mix32(minima[bin++]) >> (32 - bits);
        for (int done = 0; done < bits; done += 8) out[(at + done) / 8] |= value >> done << at % 8;
    }
}

/* From sift.h or the path itself. It lowers the bins by a set's items, and says whether they are
   final. If not, it is called again with the set afresh and the next `attempt`. `scratch` is three
   arrays, `stride` apart, that each have room for all the items. */
INLINE bool find_minima(Reduced set, int attempt, Bins bins, uint32_t *scratch, size_t stride);

enum { CACHE_LINE = 16 }; /* in 32-bit values */

INLINE size_t stride_for(size_t values) {
    return (values + SLACK + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
}

/* Room for arrays that each start on a cache line. NULL without memory. */
INLINE uint32_t *reserve_arrays(Buffer *buffer, size_t arrays, size_t stride) {
    if (!reserve(buffer, arrays * stride + CACHE_LINE, sizeof(uint32_t))) return NULL;
    return buffer->u32 + -(uintptr_t)buffer->u32 / sizeof(uint32_t) % CACHE_LINE;
}

static enum outcome sketch_set(const Method *method, Scratch *scratch, SetView set, uint8_t *row) {
    const Layout *layout = &method->layout;
    double total = total_weight(set.weights, set.count), typical = layout->typical_weight;
    if (total <= 0) return total ? BAD_WEIGHT : SKETCHED;
    if (typical && (total > typical * TYPICAL_RANGE || total < typical / TYPICAL_RANGE))
        return UNTYPICAL_WEIGHT;

    size_t stride = stride_for(set.count);
    uint32_t *starts = reserve_arrays(&scratch->elements, 5, stride);
    Bins bins = {reserve_arrays(&scratch->minima, 1, stride_for(layout->bins)), layout->bins};
    if (!starts || !bins.minima) return NO_MEMORY;
    uint32_t *counts = starts + stride;
    Elements elements = {counts + stride, counts + 2 * stride, (float *)(counts + 3 * stride),
                         set.count};

    int32_t first = row_first_scale(layout, total);
    uint64_t fingerprint =
        prepare(set.hashes, set.weights, method->seed, scale_factor(layout, first), elements);
    *(Header *)row = (Header){fingerprint, total, first};

    for (int step = 0; step < layout->scales; step++) {
        float factor = (float)scale_factor(layout, step);
        memset(bins.minima, 0xFF, bins.count * sizeof *bins.minima);
        for (int attempt = 0;; attempt++) {
            Reduced reduced = method->independent
                                  ? reduce(elements, first + step, factor, true, starts, counts)
                                  : reduce(elements, first + step, factor, false, starts, counts);
            size_t room = stride_for(reduced.total);
            uint32_t *items = reserve_arrays(&scratch->items, 3, room);
            if (!items) return NO_MEMORY;
            if (find_minima(reduced, attempt, bins, items, room)) break;
        }
        pack_samples(layout, bins.minima, row + ROW_SAMPLES_AT + step * layout->scale_bytes);
    }
    return SKETCHED;
}
