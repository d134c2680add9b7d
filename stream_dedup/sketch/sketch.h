/* A weighted set to a row, for each kind of CPU. specification.py says the same in numpy. */
#pragma once

#include "elements.h"
#include "features/buffer.h"
#include "samples.h"
#ifdef __x86_64__
#include "items_avx512.h"
#endif

enum outcome { SKETCHED, NO_MEMORY, BAD_WEIGHT, UNTYPICAL_WEIGHT };
enum { TYPICAL_RANGE = 16 }; /* as in settings.py */

typedef struct {
    Layout layout;
    uint64_t seed;
    int independent;
} Method;

typedef struct {
    Buffer elements, items, minima;
} Scratch;

static inline void free_scratch(Scratch *scratch) {
    free(scratch->elements.u8), free(scratch->items.u8), free(scratch->minima.u8);
}

/* `row` starts as zeros. */
INLINE enum outcome sketch_with(FindMinima *find_minima, const Method *method, Scratch *scratch,
                                const uint64_t *hashes, const double *weights, size_t count,
                                uint8_t *row) {
    const Layout *layout = &method->layout;
    const uint32_t bins = layout->bins;
    double total = total_weight(weights, count), typical = layout->typical_weight;
    if (total <= 0) return total ? BAD_WEIGHT : SKETCHED;
    if (typical && (total > typical * TYPICAL_RANGE || total < typical / TYPICAL_RANGE))
        return UNTYPICAL_WEIGHT;

    /* Five arrays, each starting on a cache line. */
    size_t stride = (count / LANES + 2) * LANES;
    if (!reserve(&scratch->elements, 5 * stride + LANES, sizeof(uint32_t))) return NO_MEMORY;
    if (!reserve(&scratch->minima, bins, sizeof(uint32_t))) return NO_MEMORY;
    uint32_t *starts = scratch->elements.u32 + -(uintptr_t)scratch->elements.u32 % 64 / 4;
    uint32_t *counts = starts + stride, *minima = scratch->minima.u32;
    Elements elements = {counts + stride, counts + 2 * stride, (float *)(counts + 3 * stride),
                         count};

    int32_t first = row_first_scale(layout, total);
    uint64_t fingerprint =
        prepare(hashes, weights, method->seed, scale_factor(layout, first), elements);
    memcpy(row, &fingerprint, sizeof fingerprint);
    memcpy(row + ROW_WEIGHT_AT, &total, sizeof total);
    memcpy(row + ROW_SCALE_AT, &first, sizeof first);

    for (int step = 0; step < layout->scales; step++) {
        float factor = (float)scale_factor(layout, step);
        memset(minima, 0xFF, bins * sizeof *minima);
        for (int attempt = 0;; attempt++) {
            Reduced set = method->independent
                              ? reduce(elements, first + step, factor, true, starts, counts)
                              : reduce(elements, first + step, factor, false, starts, counts);
            if (!reserve(&scratch->items, 2 * set.total + LANES, sizeof(uint32_t)))
                return NO_MEMORY;
            if (find_minima(set, attempt, scratch->items.u32, minima, bins)) break;
        }
        pack_samples(layout, minima, row + ROW_SAMPLES_AT + step * layout->scale_bytes);
    }
    return SKETCHED;
}

#define SKETCH_PARAMETERS \
    const Method *method, Scratch *scratch, const uint64_t *hashes, const double *weights, \
        size_t count, uint8_t *row
typedef enum outcome (*Sketch)(SKETCH_PARAMETERS);

static enum outcome sketch_portable(SKETCH_PARAMETERS) {
    return sketch_with(plain_minima, method, scratch, hashes, weights, count, row);
}

#ifdef __x86_64__
__attribute__((target("avx2"))) static enum outcome sketch_avx2(SKETCH_PARAMETERS) {
    return sketch_with(plain_minima, method, scratch, hashes, weights, count, row);
}

AVX512 static enum outcome sketch_avx512(SKETCH_PARAMETERS) {
    return sketch_with(sift_minima, method, scratch, hashes, weights, count, row);
}
#endif

/* NULL if this CPU cannot run that path. */
static inline Sketch sketch_path(const char *name) {
#ifdef __x86_64__
    if (!strcmp(name, "avx512") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
        return sketch_avx512;
    if (!strcmp(name, "avx2") && __builtin_cpu_supports("avx2")) return sketch_avx2;
#endif
    return strcmp(name, "portable") ? NULL : sketch_portable;
}
