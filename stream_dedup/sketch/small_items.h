/* Hashing a set's items a vector at a time, and keeping those under a limit. */
#pragma once

#include "lanes.h"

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
