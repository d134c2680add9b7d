/* The kernel for 64-bit ARM, which always has NEON. sift.h says what each operation does. */
#ifdef __aarch64__
#include <arm_neon.h>

enum { LANES = 4 };
#include "sift.h"
#include "sketch_document.h"

/* From lanes that are all ones or all zeros. */
INLINE unsigned lane_bits(SignedLanes mask) {
    return vaddvq_u32((uint32x4_t)((Lanes)mask & (Lanes){1, 2, 4, 8}));
}

INLINE Lanes pick_bytes(Lanes lanes, Lanes which) {
    return (Lanes)vqtbl1q_u8((uint8x16_t)lanes, (uint8x16_t)which);
}

INLINE unsigned negative(Lanes lanes) { return lane_bits((SignedLanes)lanes < 0); }

INLINE unsigned below(Lanes lanes, Lanes limit) { return lane_bits(lanes < limit); }

INLINE unsigned below_where_negative(Lanes lanes, Lanes limit, Lanes signs) {
    return lane_bits((lanes < limit) & ((SignedLanes)signs < 0));
}

INLINE unsigned bit_is_set(Lanes bitmap, Lanes numbers) {
    return lane_bits((pick_bytes(bitmap, numbers >> 3) & each(1) << (numbers & 7)) != 0);
}

INLINE uint32_t *append(uint32_t *end, unsigned chosen, Lanes lanes) {
    enum { A = 0x03020100, B = 0x07060504, C = 0x0B0A0908, D = 0x0F0E0D0C }; /* each lane's bytes */
    static const Lanes CHOSEN_BYTES[16] = {
        {0}, {A},    {B},    {A, B},    {C},    {A, C},    {B, C},    {A, B, C},
        {D}, {A, D}, {B, D}, {A, B, D}, {C, D}, {A, C, D}, {B, C, D}, {A, B, C, D},
    };
    /* A population count would go through a vector register. */
    static const uint8_t COUNTS[16] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
    store(end, pick_bytes(lanes, CHOSEN_BYTES[chosen]));
    return end + COUNTS[chosen];
}

INLINE Lanes bins_of(Lanes items, uint16_t bins) { return (items & 0xFFFF) * bins >> 16; }

INLINE int64_t whole_part(double value) { return (int64_t)value; }

const Path NEON_PATH = {sketch_set, sketch_document};
#endif
