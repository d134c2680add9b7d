/* Vectors of 32-bit lanes. A path sets LANES first, and defines the operations that C lacks. */
#pragma once

#include <string.h>

#include "items.h"

typedef uint32_t Lanes __attribute__((vector_size(4 * LANES)));
typedef int32_t SignedLanes __attribute__((vector_size(4 * LANES)));

INLINE Lanes each(uint32_t value) { return (Lanes){0} + value; }

INLINE Lanes load(const uint32_t *values) {
    Lanes lanes;
    memcpy(&lanes, values, sizeof lanes);
    return lanes;
}

INLINE void store(uint32_t *values, Lanes lanes) { memcpy(values, &lanes, sizeof lanes); }

INLINE Lanes lane_numbers(void) {
    static const uint32_t NUMBERS[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(NUMBERS);
}

INLINE uint32_t sum(Lanes lanes) {
    uint32_t total = 0;
    for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
    return total;
}

/* Each of these four chooses lanes, and returns a bit for each. */

INLINE unsigned negative(Lanes lanes);
INLINE unsigned below(Lanes lanes, Lanes limit);
INLINE unsigned below_where_negative(Lanes lanes, Lanes limit, Lanes signs);
INLINE unsigned bit_is_set(Lanes bitmap, Lanes numbers);

/* Writes the chosen lanes and returns their end. It may write a whole vector. */
INLINE uint32_t *append(uint32_t *end, unsigned chosen, Lanes lanes);

/* (items & 0xFFFF) * bins >> 16 */
INLINE Lanes bins_of(Lanes items, uint16_t bins);
