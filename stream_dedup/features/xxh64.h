/* XXH64 with seed 0, written from its specification so that it can be inlined. */
#pragma once

#include <stdint.h>
#include <string.h>

static const uint64_t XXH_1 = 0x9E3779B185EBCA87, XXH_2 = 0xC2B2AE3D27D4EB4F,
                      XXH_3 = 0x165667B19E3779F9, XXH_4 = 0x85EBCA77C2B2AE63,
                      XXH_5 = 0x27D4EB2F165667C5;

static inline uint64_t load64(const uint8_t *bytes) {
    uint64_t value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

static inline uint64_t rotate(uint64_t value, int left) {
    return value << left | value >> (64 - left);
}

static inline uint64_t xxh_round(uint64_t state, uint64_t lane) {
    return rotate(state + lane * XXH_2, 31) * XXH_1;
}

static inline uint64_t xxh_take8(uint64_t state, uint64_t lane) {
    return rotate(state ^ xxh_round(0, lane), 27) * XXH_1 + XXH_4;
}

static inline uint64_t xxh_finish(uint64_t state) {
    state = (state ^ state >> 33) * XXH_2;
    state = (state ^ state >> 29) * XXH_3;
    return state ^ state >> 32;
}

static inline uint64_t xxh64_of_16(uint64_t first, uint64_t second) {
    return xxh_finish(xxh_take8(xxh_take8(XXH_5 + 16, first), second));
}

static inline uint64_t xxh64(const uint8_t *bytes, size_t length) {
    const uint8_t *end = bytes + length;
    uint64_t state = XXH_5;
    if (length >= 32) {
        uint64_t lanes[4] = {XXH_1 + XXH_2, XXH_2, 0, -XXH_1};
        for (; end - bytes >= 32; bytes += 32)
            for (int i = 0; i < 4; i++) lanes[i] = xxh_round(lanes[i], load64(bytes + 8 * i));
        state =
            rotate(lanes[0], 1) + rotate(lanes[1], 7) + rotate(lanes[2], 12) + rotate(lanes[3], 18);
        for (int i = 0; i < 4; i++) state = (state ^ xxh_round(0, lanes[i])) * XXH_1 + XXH_4;
    }
    state += length;
    for (; end - bytes >= 8; bytes += 8) state = xxh_take8(state, load64(bytes));
    if (end - bytes >= 4) {
        uint32_t lane;
        memcpy(&lane, bytes, sizeof lane);
        state = rotate(state ^ lane * XXH_1, 23) * XXH_2 + XXH_3;
        bytes += 4;
    }
    for (; bytes < end; bytes++) state = rotate(state ^ *bytes * XXH_5, 11) * XXH_1;
    return xxh_finish(state);
}
