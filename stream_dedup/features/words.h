/* Folded text to a hash per word. The text starts with a space and has FOLD_SLACK bytes after it.
 */
#pragma once

#include "buffer.h"
#include "xxh64.h"

/* Blanks every + - # but a sign that starts a number, and a run of + and # that ends a word. */
static inline void blank_stray_signs(uint8_t *text, size_t length) {
    text[length] = ' ';
    text[length + 1] = 0;
    for (char *run = (char *)text; (run = strpbrk(run, "+-#"));) {
        char *end = run + strspn(run, "+-#"), *kept = run;
        if (run[-1] != ' ') {
            kept += strspn(run, "+#");
            if (*kept != ' ' && *kept != '-') kept = run;
        } else if (*run != '#' && run[1] >= '0' && run[1] <= '9') {
            kept++;
        }
        memset(kept, ' ', end - kept);
        run = end;
    }
}

/* A bit for each of 64 bytes, set unless it is a space. */
static inline uint64_t word_bits(const uint8_t *text) {
    const uint64_t ones = 0x0101010101010101;
    uint64_t bits = 0;
    for (int i = 0; i < 8; i++) {
        uint64_t bytes = load64(text + 8 * i);
        uint64_t above_space = (((bytes & 0x7F * ones) + 0x5F * ones) | bytes) & 0x80 * ones;
        bits |= (above_space * 0x0002040810204081 >> 56) << 8 * i;
    }
    return bits;
}

/* Writes where each word starts and ends, and returns how many words there are. */
static inline size_t find_words(uint8_t *text, size_t length, uint32_t *edges) {
    memset(text + length, ' ', 64);
    size_t found = 0;
    uint64_t inside = 0;
    for (size_t at = 0; at <= length; at += 64) {
        uint64_t bits = word_bits(text + at), changes = bits ^ (bits << 1 | inside);
        inside = bits >> 63;
        for (; changes; changes &= changes - 1) edges[found++] = at + __builtin_ctzll(changes);
    }
    return found / 2;
}

static inline void hash_words(const uint8_t *text, const uint32_t *edges, size_t count,
                              uint64_t *hashes) {
    static const uint8_t KEEP[32] = {255, 255, 255, 255, 255, 255, 255, 255,
                                     255, 255, 255, 255, 255, 255, 255, 255};
    for (size_t i = 0; i < count; i++) {
        const uint8_t *word = text + edges[2 * i];
        size_t length = edges[2 * i + 1] - edges[2 * i];
        if (length > 16) {
            hashes[i] = xxh64(word, length);
        } else {
            const uint8_t *keep = KEEP + 16 - length;
            hashes[i] =
                xxh64_of_16(load64(word) & load64(keep), load64(word + 8) & load64(keep + 8));
        }
    }
}
