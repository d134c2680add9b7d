/* The C interface of the kernel. It is compiled once for each kind of CPU, in path_*.c. */
#pragma once

#include "features/documents.h"
#include "parts.h"

enum outcome { SKETCHED, NO_MEMORY, BAD_WEIGHT, UNTYPICAL_WEIGHT };
enum { TYPICAL_RANGE = 16 }; /* as in settings.py */

typedef struct {
    Layout layout;
    uint64_t seed;
    int independent;
} Method;

/* It starts as all zeros, and is kept from one row to the next. */
typedef struct {
    Features features;
    Buffer elements, items, minima;
} Scratch;

static inline void free_scratch(Scratch *scratch) {
    free_features(&scratch->features);
    free(scratch->elements.u8), free(scratch->items.u8), free(scratch->minima.u8);
}

static inline size_t scratch_bytes(const Scratch *scratch) {
    return features_bytes(&scratch->features) + scratch->elements.bytes + scratch->items.bytes +
           scratch->minima.bytes;
}

/* Each writes a `row` that starts as zeros. `facts` and `route` too, unless they are NULL. */
typedef struct {
    enum outcome (*sketch_set)(const Method *, Scratch *, SetView, uint8_t *row);
    enum outcome (*sketch_document)(const Method *, Scratch *, const Documents *, size_t position,
                                    uint8_t *row, Facts *facts, uint64_t *route);
} Path;

extern const Path AVX512_PATH, AVX2_PATH, NEON_PATH, PORTABLE_PATH;

/* NULL if this CPU cannot run that path. */
static inline const Path *find_path(const char *name) {
#if defined(__x86_64__)
#define HAS __builtin_cpu_supports
    if (HAS("avx2") && HAS("bmi") && HAS("bmi2") && HAS("popcnt")) {
        if (!strcmp(name, "avx512") && HAS("avx512dq") && HAS("avx512bw") && HAS("avx512vl"))
            return &AVX512_PATH;
        if (!strcmp(name, "avx2")) return &AVX2_PATH;
    }
#undef HAS
#elif defined(__aarch64__)
    if (!strcmp(name, "neon")) return &NEON_PATH;
#endif
    return strcmp(name, "portable") ? NULL : &PORTABLE_PATH;
}
