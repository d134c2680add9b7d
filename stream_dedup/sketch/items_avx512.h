/* Only a small item can win a bin. With AVX-512 the others never reach the scalar minimum. */
#pragma once

#include <immintrin.h>

#include "items.h"

#ifdef __clang__
#define WIDE_VECTORS min_vector_width(512)
#else
#define WIDE_VECTORS target("prefer-vector-width=512")
#endif
#define AVX512 __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,popcnt"), WIDE_VECTORS))

typedef uint32_t Lanes __attribute__((vector_size(4 * LANES)));

AVX512 INLINE Lanes each(uint32_t value) { return (Lanes)_mm512_set1_epi32((int)value); }

AVX512 INLINE __mmask16 up_to(size_t count) { return count < LANES ? (1u << count) - 1 : 0xFFFF; }

AVX512 INLINE __mmask16 below(__mmask16 among, Lanes a, Lanes b) {
    return _mm512_mask_cmplt_epu32_mask(among, (__m512i)a, (__m512i)b);
}

AVX512 INLINE Lanes load(__mmask16 which, const uint32_t *values) {
    return (Lanes)_mm512_maskz_loadu_epi32(which, values);
}

AVX512 INLINE size_t append(uint32_t *values, size_t count, __mmask16 chosen, Lanes lanes) {
    _mm512_storeu_si512(values + count, _mm512_maskz_compress_epi32(chosen, (__m512i)lanes));
    return count + __builtin_popcountll(_cvtmask16_u32(chosen));
}

AVX512 INLINE size_t append_if_small(uint32_t *items, size_t count, __mmask16 real, Lanes unmixed,
                                     uint32_t limit) {
    Lanes item = (unmixed ^ unmixed >> 16) * MIX_A;
    item = (item ^ item >> 15) * MIX_B;
    return append(items, count, below(real, item, each(limit)), item);
}

/* Writes the items under `limit`, in any order, and returns how many there are. Uses up `set`. */
AVX512 INLINE size_t small_items(Reduced set, uint32_t limit, uint32_t *items) {
    size_t found = 0;
    /* An element per lane, for somewhat fewer rounds than the average one needs; then the same
       with the unfinished ones. The loops have fixed lengths, so uneven weights cost no branches.
     */
    while (set.elements > LANES / 2) {
        uint32_t rounds = set.total * 3 / 4 / set.elements + 1;
        size_t unfinished = 0;
        Lanes total = each(0);
        for (size_t i = 0; i < set.elements; i += LANES) {
            __mmask16 real = up_to(set.elements - i);
            Lanes next = load(real, set.starts + i), counts = load(real, set.counts + i);
            Lanes done = each(0);
            for (uint32_t round = 0; round < rounds; round++, next += GOLDEN_32, done += 1)
                found = append_if_small(items, found, below(real, done, counts), next, limit);
            __mmask16 more = below(real, done, counts);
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
        Lanes next = set.starts[i] + numbers * GOLDEN_32;
        for (int32_t left = set.counts[i]; left > 0; left -= LANES, next += LANES * GOLDEN_32)
            found = append_if_small(items, found, below(0xFFFF, numbers, each(left)), next, limit);
    }
    return found;
}

AVX512 INLINE size_t copy_below(const uint32_t *items, size_t count, uint32_t limit,
                                uint32_t *out) {
    size_t found = 0;
    for (size_t i = 0; i < count; i += LANES) {
        __mmask16 real = up_to(count - i);
        Lanes some = load(real, items + i);
        found = append(out, found, below(real, some, each(limit)), some);
    }
    return found;
}

enum { MOST_SIFTED_BINS = 32 * LANES }; /* a bit for each fits in one register */

/* Keeps the items whose bins are empty, and returns how many they are. */
AVX512 INLINE size_t keep_for_empty(uint32_t *items, size_t count, const uint32_t *minima,
                                    uint32_t bins) {
    uint16_t bitmap[MOST_SIFTED_BINS / LANES] = {0};
    for (size_t bin = 0; bin < bins; bin += LANES)
        bitmap[bin / LANES] =
            ~below(0xFFFF, load(up_to(bins - bin), minima + bin), each(EMPTY_BIN));
    const __m512i empty = _mm512_loadu_si512(bitmap), one = (__m512i)each(1);
    size_t kept = 0;
    for (size_t i = 0; i < count; i += LANES) {
        __mmask16 real = up_to(count - i);
        Lanes some = load(real, items + i);
        __m512i bin = _mm512_mulhi_epu16((__m512i)some, (__m512i)each(bins));
        __m512i word = _mm512_permutexvar_epi32(_mm512_srli_epi32(bin, 5), empty);
        __mmask16 wanted = _mm512_mask_test_epi32_mask(real, _mm512_rorv_epi32(word, bin), one);
        kept = append(items, kept, wanted, some);
    }
    return kept;
}

/* The value under which about `wanted` of a set's items lie. */
INLINE uint32_t limit_for(uint64_t wanted, Reduced set) {
    return wanted < set.total ? (wanted << 32) / set.total : EMPTY_BIN;
}

/* A FindMinima. The smallest two items per bin fill most bins, and the next few nearly always
   fill the rest: ln(bins) + 3.5 in all leave one empty three times in a hundred. */
AVX512 INLINE bool sift_minima(Reduced set, int attempt, uint32_t *items, uint32_t *minima,
                               uint32_t bins) {
    double per_bin = 0.7 * (31 - __builtin_clz(bins)) + 3.5;
    uint32_t limit = limit_for((uint64_t)(per_bin * bins) << attempt, set);
    size_t count = small_items(set, limit, items);
    if (bins <= MOST_SIFTED_BINS && attempt == 0) {
        uint32_t *smallest = items + count;
        keep_minima(smallest, copy_below(items, count, limit_for(2 * bins, set), smallest), minima,
                    bins);
        count = keep_for_empty(items, count, minima, bins);
    }
    keep_minima(items, count, minima, bins);
    return limit == EMPTY_BIN || !count_empty(minima, bins);
}
