/* Only a small item can win a bin. Vectors sift the others out before the scalar minimum. */
#pragma once

#include "small_items.h"

enum { MOST_SIFTED_BINS = 32 * LANES }; /* a bit for each fits in one vector */

/* Fills up the last vector with items that win nothing, and returns the count without them. */
INLINE size_t padded(const uint32_t *items, uint32_t *end) {
    store(end, each(EMPTY_BIN));
    return end - items;
}

INLINE size_t copy_below(const uint32_t *items, size_t count, uint32_t limit, uint32_t *out) {
    uint32_t *end = out;
#pragma GCC unroll 2
    for (size_t i = 0; i < count; i += LANES) {
        Lanes some = load(items + i);
        end = append(end, below(some, each(limit)), some);
    }
    return padded(out, end);
}

/* Copies the items whose bins are empty. */
INLINE size_t copy_for_empty(const uint32_t *items, size_t count, Bins bins, uint32_t *out) {
    uint32_t words[LANES] = {0}, *end = out;
    for (size_t bin = 0; bin < bins.count; bin += 32) {
        uint32_t full = 0;
        for (int at = 0; at < 32; at += LANES)
            full |= below(load(bins.minima + bin + at), each(EMPTY_BIN)) << at;
        words[bin / 32] = ~full;
    }
    const Lanes empty = load(words);
#pragma GCC unroll 2
    for (size_t i = 0; i < count; i += LANES) {
        Lanes some = load(items + i);
        end = append(end, bit_is_set(empty, bins_of(some, bins.count)), some);
    }
    return padded(out, end);
}

INLINE void lower_bins(Bins bins, const uint32_t *items, size_t count, uint32_t *scratch) {
    for (size_t i = 0; i < count; i += LANES)
        store(scratch + i, bins_of(load(items + i), bins.count));
    keep_minima(items, scratch, count, bins.minima);
}

/* The value under which about `wanted` of a set's items lie. */
INLINE uint32_t limit_for(uint64_t wanted, Reduced set) {
    return wanted < set.total ? (wanted << 32) / set.total : EMPTY_BIN;
}

/* See sketch_set.h. The smallest two items per bin fill most bins, and the next few nearly always
   fill the rest: ln(bins) + 2.8 in all leave one empty six times in a hundred. */
INLINE bool find_minima(Reduced set, int attempt, Bins bins, uint32_t *scratch, size_t stride) {
    uint32_t *small = scratch + stride, *chosen = small + stride;
    double per_bin = 0.7 * (31 - __builtin_clz(bins.count)) + 2.8;
    uint32_t limit = limit_for((uint64_t)(per_bin * bins.count) << attempt, set);
    size_t count = padded(small, small_items(set, limit, small));
    if (bins.count <= MOST_SIFTED_BINS) {
        uint32_t lowest = limit_for(2 * bins.count, set);
        if (!attempt) lower_bins(bins, chosen, copy_below(small, count, lowest, chosen), scratch);
        lower_bins(bins, chosen, copy_for_empty(small, count, bins, chosen), scratch);
    } else {
        lower_bins(bins, small, count, scratch);
    }
    return limit == EMPTY_BIN || !count_empty(bins);
}
