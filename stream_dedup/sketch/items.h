/* Hashing items into bins, in plain loops that a compiler can vectorise. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Inlined into each CPU's entry point, and so compiled once for each. */
#define INLINE static inline __attribute__((always_inline))

static const uint32_t GOLDEN_32 = 0x9E3779B9, MIX_A = 0x7FEB352D, MIX_B = 0x846CA68B;
static const uint32_t EMPTY_BIN = UINT32_MAX;
enum { LANES = 16 }; /* each array below has room for this many more values than it needs */

/* At one scale, element i stands for the items mix32(starts[i] + p * GOLDEN_32), p < counts[i]. */
typedef struct {
    uint32_t *starts, *counts;
    size_t elements, total;
} Reduced;

INLINE uint32_t mix32(uint32_t value) {
    value = (value ^ value >> 16) * MIX_A;
    return (value ^ value >> 15) * MIX_B;
}

INLINE uint32_t bin_of(uint32_t item, uint32_t bins) { return (item & 0xFFFF) * bins >> 16; }

INLINE void write_items(Reduced set, uint32_t *restrict items) {
    enum { STEP = 8 };
    typedef uint32_t Step __attribute__((vector_size(4 * STEP)));
    const Step offsets = (Step){0, 1, 2, 3, 4, 5, 6, 7} * GOLDEN_32;
    uint32_t *next = items;
    for (size_t i = 0; i < set.elements; i++) {
        /* Whole steps are written and the excess overwritten: a small count needs no branch. */
        Step step = offsets + set.starts[i];
        uint32_t written = 0, count = set.counts[i];
        do {
            __builtin_memcpy(next + written, &step, sizeof step);
            step += STEP * GOLDEN_32;
        } while ((written += STEP) < count);
        next += count;
    }
    for (size_t i = 0; i < set.total; i++) items[i] = mix32(items[i]);
}

/* Not inlined: given AVX, GCC takes each minimum through a vector register, five times slower. */
static __attribute__((noinline)) void keep_minima(const uint32_t *restrict items, size_t count,
                                                  uint32_t *restrict minima, uint32_t bins) {
#pragma GCC unroll 4
    for (size_t i = 0; i < count; i++) {
        uint32_t item = items[i], *minimum = minima + bin_of(item, bins);
        *minimum = item < *minimum ? item : *minimum;
    }
}

INLINE size_t count_empty(const uint32_t *minima, uint32_t bins) {
    uint32_t empty = 0;
    for (size_t bin = 0; bin < bins; bin++) empty += minima[bin] == EMPTY_BIN;
    return empty;
}

/* Lowers `minima` by a set's items, and says whether they are final. If not, it is called again
   with the set afresh and the next `attempt`. `items` is scratch space for twice the total. */
typedef bool FindMinima(Reduced set, int attempt, uint32_t *items, uint32_t *minima, uint32_t bins);

INLINE bool plain_minima(Reduced set, int attempt, uint32_t *items, uint32_t *minima,
                         uint32_t bins) {
    (void)attempt;
    write_items(set, items);
    keep_minima(items, set.total, minima, bins);
    return true;
}
