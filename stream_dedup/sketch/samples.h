/* One scale's bin minima to its packed samples. */
#pragma once

#include "items.h"
#include "row.h"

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
