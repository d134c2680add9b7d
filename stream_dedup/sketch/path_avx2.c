/* The kernel for x86-64 with AVX2. sift.h says what each operation does. */
#ifdef __x86_64__
#include "target.h"
BEGIN_TARGET("avx2,bmi,bmi2,popcnt")

enum { LANES = 8 };
#include "sift.h"
#include "sketch_document.h"

INLINE Lanes pick(Lanes lanes, Lanes which) {
    return (Lanes)_mm256_permutevar8x32_epi32((__m256i)lanes, (__m256i)which);
}

INLINE unsigned negative(Lanes lanes) { return _mm256_movemask_ps((__m256)lanes); }

INLINE unsigned below_where_negative(Lanes lanes, Lanes limit, Lanes signs) {
    const uint32_t top = 0x80000000; /* AVX2 compares only signed numbers */
    return negative((Lanes)((SignedLanes)(lanes ^ top) < (SignedLanes)(limit ^ top)) & signs);
}

INLINE unsigned below(Lanes lanes, Lanes limit) {
    return below_where_negative(lanes, limit, each(UINT32_MAX));
}

INLINE unsigned bit_is_set(Lanes bitmap, Lanes numbers) {
    return negative(pick(bitmap, numbers >> 5) << (~numbers & 31));
}

/* Each subset of the first n lanes, in the order of their masks, followed by the arguments. */
#define SUBSETS_1(...) {__VA_ARGS__}, {0, __VA_ARGS__}
#define SUBSETS_2(...) SUBSETS_1(__VA_ARGS__), SUBSETS_1(1, __VA_ARGS__)
#define SUBSETS_3(...) SUBSETS_2(__VA_ARGS__), SUBSETS_2(2, __VA_ARGS__)
#define SUBSETS_4(...) SUBSETS_3(__VA_ARGS__), SUBSETS_3(3, __VA_ARGS__)
#define SUBSETS_5(...) SUBSETS_4(__VA_ARGS__), SUBSETS_4(4, __VA_ARGS__)
#define SUBSETS_6(...) SUBSETS_5(__VA_ARGS__), SUBSETS_5(5, __VA_ARGS__)
#define SUBSETS_7(...) SUBSETS_6(__VA_ARGS__), SUBSETS_6(6, __VA_ARGS__)
#define SUBSETS_8(...) SUBSETS_7(__VA_ARGS__), SUBSETS_7(7, __VA_ARGS__)

INLINE uint32_t *append(uint32_t *end, unsigned chosen, Lanes lanes) {
    static const Lanes CHOSEN_LANES[256] = {SUBSETS_8()};
    store(end, pick(lanes, CHOSEN_LANES[chosen]));
    return end + __builtin_popcountll(chosen);
}

INLINE Lanes bins_of(Lanes items, uint16_t bins) {
    return (Lanes)_mm256_mulhi_epu16((__m256i)items, (__m256i)each(bins));
}

/* AVX2 cannot convert to 64-bit integers, but it can shift the digits into place. */
INLINE int64_t whole_part(double value) {
    uint64_t bits = bits_of(value), shift = 1023 + 63 - (bits >> 52);
    return shift < 64 ? (bits << 11 | UINT64_C(1) << 63) >> shift : 0;
}

const Path AVX2_PATH = {sketch_set, sketch_document};
END_TARGET
#endif
