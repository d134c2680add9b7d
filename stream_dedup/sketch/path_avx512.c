/* The kernel for x86-64 with AVX-512. sift.h says what each operation does. */
#ifdef __x86_64__
#include "target.h"
BEGIN_TARGET("avx512f,avx512dq,avx512bw,avx512vl,bmi,bmi2,popcnt")

enum { LANES = 16 };
#include "sift.h"
#include "sketch_document.h"

INLINE unsigned negative(Lanes lanes) { return _mm512_movepi32_mask((__m512i)lanes); }

INLINE unsigned below(Lanes lanes, Lanes limit) {
    return _mm512_cmplt_epu32_mask((__m512i)lanes, (__m512i)limit);
}

INLINE unsigned below_where_negative(Lanes lanes, Lanes limit, Lanes signs) {
    return _mm512_mask_cmplt_epu32_mask(negative(signs), (__m512i)lanes, (__m512i)limit);
}

INLINE unsigned bit_is_set(Lanes bitmap, Lanes numbers) {
    __m512i words = _mm512_permutexvar_epi32((__m512i)(numbers >> 5), (__m512i)bitmap);
    return _mm512_test_epi32_mask(_mm512_rorv_epi32(words, (__m512i)numbers), (__m512i)each(1));
}

INLINE uint32_t *append(uint32_t *end, unsigned chosen, Lanes lanes) {
    /* Not the form that fills with zeros: on Zen 4 that waits for its register's last value. */
    store(end, (Lanes)_mm512_mask_compress_epi32((__m512i)lanes, chosen, (__m512i)lanes));
    return end + __builtin_popcountll(chosen);
}

INLINE Lanes bins_of(Lanes items, uint16_t bins) {
    return (Lanes)_mm512_mulhi_epu16((__m512i)items, (__m512i)each(bins));
}

INLINE int64_t whole_part(double value) { return (int64_t)value; }

const Path AVX512_PATH = {sketch_set, sketch_document};
END_TARGET
#endif
