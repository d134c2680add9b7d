/* The kernel for any CPU, in plain loops that a compiler can vectorise. It sifts nothing. */

#include "sketch_document.h"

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
            memcpy(next + written, &step, sizeof step);
            step += STEP * GOLDEN_32;
        } while ((written += STEP) < count);
        next += count;
    }
    for (size_t i = 0; i < set.total; i++) items[i] = mix32(items[i]);
}

INLINE bool find_minima(Reduced set, int attempt, Bins bins, uint32_t *scratch, size_t stride) {
    (void)attempt;
    uint32_t *items = scratch + stride, *bin_of = scratch;
    write_items(set, items);
    for (size_t i = 0; i < set.total; i++)
        bin_of[i] = (uint32_t)(uint16_t)items[i] * (uint16_t)bins.count >> 16;
    keep_minima(items, bin_of, set.total, bins.minima);
    return true;
}

INLINE int64_t whole_part(double value) { return (int64_t)value; }

const Path PORTABLE_PATH = {sketch_set, sketch_document};
