/* The heading guard: its bytes, and their check. tests/specification/heading.py explains both. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { HEADING_WORDS = 12, HEADING_BYTES = 32 };

typedef struct {
    uint32_t site, digest;
    uint16_t words[HEADING_WORDS]; /* ascending, then zeros */
} Heading;

/* Adds a word's short hash, unless the heading has it or has enough smaller ones. */
static inline void keep_if_small(Heading *heading, uint16_t word) {
    for (int at = 0; at < HEADING_WORDS && word && word != heading->words[at]; at++) {
        uint16_t other = heading->words[at];
        if (!other || word < other) heading->words[at] = word, word = other;
    }
}

static inline Heading make_heading(uint32_t site, uint64_t digest, const uint64_t *words,
                                   size_t count) {
    Heading heading = {site, (uint32_t)digest, {0}};
    for (size_t i = 0; i < count; i++) keep_if_small(&heading, words[i] >> 48 | 1);
    return heading;
}

static inline bool headings_are_related(const Heading *a, const Heading *b) {
    if (!a->words[0] || !b->words[0]) return true;
    int limit = UINT16_MAX, in_a = 0, in_b = 0, shared = 0;
    if (a->words[HEADING_WORDS - 1]) limit = a->words[HEADING_WORDS - 1];
    if (b->words[HEADING_WORDS - 1] && b->words[HEADING_WORDS - 1] < limit)
        limit = b->words[HEADING_WORDS - 1];
    while (in_a < HEADING_WORDS && a->words[in_a] && a->words[in_a] <= limit) in_a++;
    while (in_b < HEADING_WORDS && b->words[in_b] && b->words[in_b] <= limit) in_b++;
    for (int i = 0; i < in_a; i++)
        for (int j = 0; j < in_b; j++) shared += a->words[i] == b->words[j];
    return shared && 4 * shared >= (in_a < in_b ? in_a : in_b);
}

/* The rest take headings as they are stored, or NULL for a document that has none. */

static inline bool heading_has_words(const uint8_t *stored) {
    return stored && stored[offsetof(Heading, words)]; /* a word's hash is odd */
}

static inline uint32_t heading_digest(const uint8_t *stored) {
    uint32_t digest;
    memcpy(&digest, stored + offsetof(Heading, digest), sizeof digest);
    return digest;
}

static inline bool are_of_one_site(const uint8_t *stored_a, const uint8_t *stored_b) {
    uint32_t a = 0, b = 0;
    if (stored_a) memcpy(&a, stored_a + offsetof(Heading, site), sizeof a);
    if (stored_b) memcpy(&b, stored_b + offsetof(Heading, site), sizeof b);
    return !a || !b || a == b;
}

static inline bool headings_allow(const uint8_t *stored_a, const uint8_t *stored_b) {
    if (!stored_a || !stored_b) return true;
    Heading a, b;
    memcpy(&a, stored_a, sizeof a), memcpy(&b, stored_b, sizeof b);
    if (a.digest == b.digest) return true;
    return !are_of_one_site(stored_a, stored_b) && headings_are_related(&a, &b);
}
