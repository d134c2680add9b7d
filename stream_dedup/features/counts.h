/* What the guard on facts counts in a text. tests/specification/facts.py says the same. */
#pragma once

#include "words.h"

enum { WORD_CELLS = 256, RUN_CELLS = 256, NAME_CELLS = 128, NUMBER_CELLS = 64, RUN_WORDS = 8 };
enum { LISTED_BITS = 10, NEGATION = 1, NUMBER_WORD = 2, WORD_CLASSES = 3 };

/* From word_classes.listed_words. A word's slot has its hash, with its class in the low bits. */
typedef struct {
    const uint64_t *slots;
    uint64_t multiplier;
} ListedWords;

/* All of them wrap around. */
typedef struct {
    uint32_t words, names, negations, numbers;
    uint32_t word_sum, number_sum, name_order;
} Totals;

/* It starts as all zeros. */
typedef struct {
    Totals totals;
    uint8_t numbers[NUMBER_CELLS], names[NAME_CELLS], words[WORD_CELLS], runs[RUN_CELLS];
} Counts;

static inline void count_number(Counts *counts, uint64_t hash) {
    counts->totals.numbers++, counts->totals.number_sum += hash >> 32;
    counts->numbers[hash % NUMBER_CELLS]++, counts->numbers[(hash >> 8) % NUMBER_CELLS]++;
}

static inline void count_name(Counts *counts, uint64_t hash) {
    counts->totals.names++, counts->totals.name_order = 3 * counts->totals.name_order + (hash >> 32);
    counts->names[(hash >> 8) % NAME_CELLS]++, counts->names[(hash >> 16) % NAME_CELLS]++;
}

/* Takes what `hash_words` took, and gave. The `edges` are overwritten. */
static inline void count_words(Counts *restrict counts, ListedWords listed, bool merges_numbers,
                               const Folded *text, uint32_t *restrict edges,
                               const uint64_t *restrict hashes, size_t count) {
    const uint8_t *restrict bytes = text->bytes.u8, *restrict cased = text->cased.u8;
    size_t names = 0;
    uint64_t run = 0; /* a word is shifted out of it after RUN_WORDS more */
    for (size_t i = 0; i < count; i++) {
        uint64_t hash = hashes[i];
        uint64_t entry = listed.slots[hash * listed.multiplier >> (64 - LISTED_BITS)];
        if (__builtin_expect((entry ^ hash) <= WORD_CLASSES, 0)) {
            if ((entry & WORD_CLASSES) == NEGATION) counts->totals.negations++;
            if ((entry & WORD_CLASSES) == NUMBER_WORD) count_number(counts, hash);
        }
        counts->words[hash % WORD_CELLS]++;
        counts->runs[(run = (run << 8) + hash) >> 56]++;
        /* The names are gathered without a branch, which would often be mispredicted. */
        uint32_t start = edges[2 * i];
        edges[names] = i;
        bool is_merged = merges_numbers && bytes[start] == '0';
        names += ((uint8_t)(cased[start] - 'a') >= 26) & !is_merged;
    }
    for (int i = 1; count && i < RUN_WORDS; i++) counts->runs[(run <<= 8) >> 56]++;
    for (size_t i = 0; i < names; i++) count_name(counts, hashes[edges[i]]);
    uint32_t sum = 0;
    for (size_t i = 0; i < count; i++) sum += hashes[i] >> 32;
    counts->totals.words += count, counts->totals.word_sum += sum;
}
