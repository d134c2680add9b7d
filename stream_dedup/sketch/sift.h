/* Only a small item can win a bin. Vectors sift the others out before the scalar minimum.
 * A path sets LANES first, and defines the operations that C lacks. */
#pragma once

#include <string.h>

#include "items.h"

typedef uint32_t Lanes __attribute__((vector_size(4 * LANES)));
typedef int32_t SignedLanes __attribute__((vector_size(4 * LANES)));

INLINE Lanes each(uint32_t value) { return (Lanes){0} + value; }

INLINE Lanes load(const uint32_t *values) {
    Lanes lanes;
    memcpy(&lanes, values, sizeof lanes);
    return lanes;
}

INLINE void store(uint32_t *values, Lanes lanes) { memcpy(values, &lanes, sizeof lanes); }

INLINE Lanes lane_numbers(void) {
    static const uint32_t NUMBERS[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(NUMBERS);
}

INLINE uint32_t sum(Lanes lanes) {
    uint32_t total = 0;
    for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
    return total;
}

/* Each of these four chooses lanes, and returns a bit for each. */

INLINE unsigned negative(Lanes lanes);
INLINE unsigned below(Lanes lanes, Lanes limit);
INLINE unsigned below_where_negative(Lanes lanes, Lanes limit, Lanes signs);
INLINE unsigned bit_is_set(Lanes bitmap, Lanes numbers);

/* Writes the chosen lanes and returns their end. It may write a whole vector. */
INLINE uint32_t *append(uint32_t *end, unsigned chosen, Lanes lanes);

/* (items & 0xFFFF) * bins >> 16 */
INLINE Lanes bins_of(Lanes items, uint16_t bins);

/* A place is an item's number less its element's count, so only real items have negative ones. */
INLINE uint32_t *append_if_small(uint32_t *end, Lanes unmixed, Lanes places, uint32_t limit) {
    Lanes items = (unmixed ^ unmixed >> 16) * MIX_A;
    items = (items ^ items >> 15) * MIX_B;
    return append(end, below_where_negative(items, each(limit), places), items);
}

/* Gives each element a lane, for its next `rounds` items. The unfinished ones stay in `set`.
   The loops have fixed lengths, so uneven weights cost no branches. */
INLINE uint32_t *hash_side_by_side(Reduced *set, uint32_t rounds, uint32_t limit, uint32_t *end) {
    uint32_t *starts_end = set->starts, *counts_end = set->counts;
    Lanes total = each(0);
    store(set->counts + set->elements, each(0));
    for (size_t i = 0; i < set->elements; i += LANES) {
        Lanes next = load(set->starts + i), places = -load(set->counts + i);
        uint32_t left = rounds;
        do {
            end = append_if_small(end, next, places, limit);
            next += GOLDEN_32, places += 1;
        } while (--left);
        total -= places & (Lanes)((SignedLanes)places >> 31);
        starts_end = append(starts_end, negative(places), next);
        counts_end = append(counts_end, negative(places), -places);
    }
    *set = (Reduced){set->starts, set->counts, counts_end - set->counts, sum(total), 1};
    return end;
}

/* Gives all the lanes to each element in turn. */
INLINE uint32_t *hash_in_turn(Reduced set, uint32_t limit, uint32_t *end) {
    for (size_t i = 0; i < set.elements; i++) {
        Lanes next = set.starts[i] + lane_numbers() * GOLDEN_32;
        Lanes places = lane_numbers() - set.counts[i];
        for (int32_t left = set.counts[i]; left > 0; left -= LANES) {
            end = append_if_small(end, next, places, limit);
            next += LANES * GOLDEN_32, places += LANES;
        }
    }
    return end;
}

/* Fewer than the average element needs, so that few lanes idle. With even weights, as in most
   texts, as many as they all need. */
INLINE uint32_t choose_rounds(Reduced set) {
    uint32_t rounds = (uint32_t)set.total * 5 / 8 / (uint32_t)set.elements + 1;
    bool is_even = set.fewest > rounds && set.fewest * set.elements <= set.total;
    return is_even ? set.fewest : rounds;
}

/* Writes the items under `limit`, in any order, and returns their end. Uses up `set`. */
INLINE uint32_t *small_items(Reduced set, uint32_t limit, uint32_t *end) {
    while (set.elements > LANES) end = hash_side_by_side(&set, choose_rounds(set), limit, end);
    return hash_in_turn(set, limit, end);
}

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
