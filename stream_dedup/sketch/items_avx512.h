/* Only small items can win a bin. With AVX-512 the rest are dropped before they reach memory. */
#pragma once

#include <immintrin.h>

#include "items.h"

#define AVX512 \
    __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,avx2,bmi,bmi2,popcnt"), WIDE_VECTORS))
#ifdef __clang__
#define WIDE_VECTORS min_vector_width(512)
#else
#define WIDE_VECTORS target("prefer-vector-width=512")
#endif

typedef uint32_t Lanes __attribute__((vector_size(4 * LANES)));

AVX512 INLINE __mmask16 below(Lanes a, Lanes b) { return _mm512_cmplt_epu32_mask((__m512i)a, (__m512i)b); }

AVX512 INLINE Lanes each(uint32_t value) { return (Lanes)_mm512_set1_epi32((int)value); }

AVX512 INLINE Lanes load_up_to(const uint32_t *values, size_t count) {
    return (Lanes)_mm512_maskz_loadu_epi32(count < LANES ? (1u << count) - 1 : 0xFFFF, values);
}

AVX512 INLINE size_t append(uint32_t *values, size_t count, __mmask16 chosen, Lanes lanes) {
    _mm512_storeu_si512(values + count, _mm512_maskz_compress_epi32(chosen, (__m512i)lanes));
    return count + __builtin_popcount(chosen);
}

AVX512 INLINE size_t append_small(uint32_t *items, size_t found, __mmask16 real, Lanes x, Lanes limit) {
    x = (x ^ x >> 16) * MIX_A;
    x = (x ^ x >> 15) * MIX_B;
    return append(items, found, _mm512_mask_cmplt_epu32_mask(real, (__m512i)x, (__m512i)limit), x);
}

/* Writes the items under `limit`, in any order, and returns how many there are. Uses up `set`. */
AVX512 static size_t small_items(Reduced set, uint32_t limit, uint32_t *items) {
    size_t found = 0;
    /* An element per lane, for as many rounds as the average one needs; then again with the rest.
       Every loop has a fixed length, so uneven weights cost no mispredicted branches. */
    while (set.elements > LANES / 2) {
        uint32_t rounds = (set.total + set.elements - 1) / set.elements;
        size_t unfinished = 0;
        Lanes total = each(0);
        for (size_t i = 0; i < set.elements; i += LANES) {
            Lanes next = load_up_to(set.starts + i, set.elements - i);
            Lanes counts = load_up_to(set.counts + i, set.elements - i), done = each(0);
            for (uint32_t round = 0; round < rounds; round++, next += GOLDEN_32, done += 1)
                found = append_small(items, found, below(done, counts), next, each(limit));
            __mmask16 more = below(done, counts);
            counts = (Lanes)_mm512_maskz_sub_epi32(more, (__m512i)counts, (__m512i)done);
            total += counts;
            append(set.starts, unfinished, more, next);
            unfinished = append(set.counts, unfinished, more, counts);
        }
        set.elements = unfinished;
        set.total = _mm512_reduce_add_epi32((__m512i)total);
    }
    /* The last few get all the lanes, one after another. */
    const Lanes numbers = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    for (size_t i = 0; i < set.elements; i++) {
        Lanes next = set.starts[i] + numbers * GOLDEN_32, done = numbers;
        uint32_t count = set.counts[i];
        for (uint32_t at = 0; at < count; at += LANES, next += LANES * GOLDEN_32, done += LANES)
            found = append_small(items, found, below(done, each(count)), next, each(limit));
    }
    return found;
}
