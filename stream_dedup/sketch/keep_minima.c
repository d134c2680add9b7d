/* The one scalar loop. All paths share it, compiled for the plainest CPU: given AVX, GCC takes
   each minimum through a vector register, which is slower. */

#include "items.h"

void keep_minima(const uint32_t *restrict items, const uint32_t *restrict bins, size_t count,
                 uint32_t *restrict minima) {
#pragma GCC unroll 4
    for (size_t i = 0; i < count; i++) {
        uint32_t *minimum = minima + bins[i];
        *minimum = items[i] < *minimum ? items[i] : *minimum;
    }
}
