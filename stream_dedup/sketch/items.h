/* Items, and the bins that keep the smallest of them. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Inlined into each path, and so compiled for its CPU. */
#define INLINE static inline __attribute__((always_inline))

static const uint32_t GOLDEN_32 = 0x9E3779B9, MIX_A = 0x7FEB352D, MIX_B = 0x846CA68B;
static const uint32_t EMPTY_BIN = UINT32_MAX;
/* Each array has room for two of the widest vectors more, so that no loop needs a slow ending. */
enum { MOST_LANES = 16, SLACK = 2 * MOST_LANES };

/* At one scale, element i stands for the items mix32(starts[i] + p * GOLDEN_32), p < counts[i]. */
typedef struct {
    uint32_t *starts, *counts;
    size_t elements, total;
    uint32_t fewest; /* no count is between zero and this */
} Reduced;

typedef struct {
    uint32_t *minima;
    uint32_t count;
} Bins;

INLINE uint32_t mix32(uint32_t value) {
    value = (value ^ value >> 16) * MIX_A;
    return (value ^ value >> 15) * MIX_B;
}

INLINE size_t count_empty(Bins bins) {
    uint32_t empty = 0;
    for (size_t bin = 0; bin < bins.count; bin++) empty += bins.minima[bin] == EMPTY_BIN;
    return empty;
}

/* Lowers `minima[bins[i]]` to `items[i]`, where that is less. */
__attribute__((visibility("hidden"))) void keep_minima(const uint32_t *items, const uint32_t *bins,
                                                       size_t count, uint32_t *minima);
