/* The numbers in a text. See tests/specification/words.py. */
#pragma once

#include "rewrite.h"
#include "words.h"

enum { NARROW_BLOCK = 32 };

/* Copies a block of characters as bytes, and says whether they were all ASCII. */
static inline bool copy_ascii(Text text, size_t first, uint8_t *restrict out) {
    uint32_t bits = 0;
    for (int i = 0; i < NARROW_BLOCK; i++) {
        uint32_t c = character_at(text.data, text.width, first + i);
        bits |= c, out[i] = c;
    }
    return bits < 0x80;
}

/* Writes a text with a byte for each folded character: ASCII as it is, another letter or mark as
 * 'a' and the rest as spaces. A space comes before it, and 64 after. Returns 0 without memory. */
static inline size_t narrow(const Characters *characters, Text text, Buffer *out) {
    static const uint32_t NO_MORE = 0;
    const uint32_t *pending = &NO_MORE;
    if (!reserve(out, text.length + FOLD_SLACK, 1)) return 0;
    size_t at = 1, i = 0;
    if (text.width == 0) memcpy(out->u8 + 1, text.data, text.length), at += i = text.length;
    while (i < text.length || *pending) {
        if (!reserve(out, at + FOLD_SLACK, 1)) return 0;
        bool starts_block = !*pending && i % NARROW_BLOCK == 0 && i + NARROW_BLOCK <= text.length;
        if (starts_block && copy_ascii(text, i, out->u8 + at)) {
            i += NARROW_BLOCK, at += NARROW_BLOCK;
            continue;
        }
        uint32_t c = *pending ? *pending++ : character_at(text.data, text.width, i++);
        uint32_t entry = c < 0x80 ? LETTER : characters->entries[c];
        enum kind kind = entry & 0xFF;
        if (kind == FOLDED) pending = characters->replacements + (entry >> 8);
        if (kind == FOLDED || kind == IGNORED) continue;
        out->u8[at++] = c < 0x80 ? c : kind == LETTER || kind == MARK ? 'a' : ' ';
    }
    out->u8[0] = ' ';
    memset(out->u8 + at, ' ', 64);
    return at;
}

/* A bit for each of 64 narrow bytes, set for a digit. */
static inline uint64_t digit_bits(const uint8_t *text) {
    const uint64_t ones = 0x0101010101010101;
    uint64_t bits = 0;
    for (int i = 0; i < 8; i++) {
        uint64_t bytes = load64(text + 8 * i);
        uint64_t digits = (bytes + 0x50 * ones) & ~(bytes + 0x46 * ones) & 0x80 * ones;
        bits |= (digits * 0x0002040810204081 >> 56) << 8 * i;
    }
    return bits;
}

/* Hashes the number whose first digit is at `*at`, and moves past it. */
static inline uint64_t take_number(const uint8_t *text, size_t *at) {
    size_t i = *at, start = i;
    start -= text[start - 1] == '.';
    start -= text[start - 1] == '-';
    uint8_t before = text[start - 1];
    if (!is_alphanumeric(before) && before != '.' && before != '-') i = start;
    uint64_t hash = 0;
    for (; i < *at || is_digit(text[i]) ||
           ((text[i] == '.' || text[i] == ',') && is_digit(text[i + 1]));
         i++) {
        bool parts_thousands = text[i] == ',' && is_digit(text[i + 2]) && is_digit(text[i + 3]) &&
                               !is_digit(text[i + 4]);
        if (!parts_thousands) hash = xxh_finish(hash + text[i]);
    }
    *at = i;
    return hash;
}

/* Appends the hashes of a rewritten text's numbers, with repeats. False without memory. */
static inline bool hash_numbers(const Characters *characters, Text text, Buffer *narrowed,
                                Buffer *hashes, size_t *count) {
    size_t length = narrow(characters, text, narrowed), end = 0;
    if (!length) return false;
    for (size_t block = 0; block < length; block += 64) {
        uint64_t digits = digit_bits(narrowed->u8 + block);
        if (!reserve(hashes, *count + 32, sizeof(uint64_t))) return false;
        for (uint64_t firsts = digits & ~(digits << 1); firsts; firsts &= firsts - 1) {
            size_t at = block + __builtin_ctzll(firsts);
            if (at >= end) end = at, hashes->u64[(*count)++] = take_number(narrowed->u8, &end);
        }
    }
    return true;
}
