/* A weighted set to a row. tests/specification/sketch.py says the same in numpy. */
#pragma once

#include "elements.h"
#include "path.h"
#include "samples.h"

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
    memcpy(row, &fingerprint, sizeof fingerprint);
    memcpy(row + ROW_WEIGHT_AT, &total, sizeof total);
    memcpy(row + ROW_SCALE_AT, &first, sizeof first);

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
