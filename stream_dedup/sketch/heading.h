/* The heading guard: its bytes, and their check. tests/specification/heading.py explains both. */
#pragma once

#include "features/documents.h"
#include "row.h"

enum { HEADING_WORDS = 12 };

/* Packed, since it lies at any offset. */
typedef struct __attribute__((packed)) {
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

/* Also adds the heading to the fingerprint in the document's `row`. False without memory. */
static inline bool write_heading(const Documents *documents, size_t position, Features *scratch,
                                 uint8_t *row, Heading *out) {
    size_t count;
    if (!read_heading(documents, position, scratch, &count)) return false;
    uint64_t digest = xxh64(scratch->hashes.u8, count * sizeof(uint64_t));
    *out = (Heading){documents->each[position].site, (uint32_t)digest, {0}};
    for (size_t i = 0; i < count; i++) keep_if_small(out, scratch->hashes.u64[i] >> 48 | 1);
    ((Header *)row)->fingerprint += digest;
    return true;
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

/* The rest take NULL for a document that has no heading. */

static inline bool are_of_one_site(const Heading *a, const Heading *b) {
    return !a || !b || !a->site || !b->site || a->site == b->site;
}

static inline bool headings_allow(const Heading *a, const Heading *b) {
    if (!a || !b || a->digest == b->digest) return true;
    return !are_of_one_site(a, b) && headings_are_related(a, b);
}
