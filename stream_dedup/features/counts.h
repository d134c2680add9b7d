/* What the guard on facts counts in a text. sketch/facts.py is the specification. */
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

static inline size_t run_cell(uint64_t run) { return run >> 56; }

/* Takes what `hash_words` took, and gave. */
static inline void count_words(Counts *counts, ListedWords listed, bool merges_numbers,
                               const Folded *text, const uint32_t *edges, const uint64_t *hashes,
                               size_t count) {
    const uint8_t *bytes = text->bytes.u8, *cased = text->cased.u8;
    uint32_t names = 0, sum = 0, order = counts->totals.name_order;
    uint64_t run = 0; /* a word is shifted out of it after RUN_WORDS more */
    for (size_t i = 0; i < count; i++) {
        uint64_t hash = hashes[i], slot = hash * listed.multiplier >> (64 - LISTED_BITS);
        uint64_t class = listed.slots[slot] ^ (hash & ~(uint64_t)WORD_CLASSES);
        uint32_t start = edges[2 * i], high = hash >> 32;
        uint32_t is_name = (uint8_t)(cased[start] - 'a') >= 26;
        if (merges_numbers) is_name &= bytes[start] != '0';
        counts->words[hash % WORD_CELLS]++;
        counts->names[(hash >> 8) % NAME_CELLS] += is_name;
        counts->names[(hash >> 16) % NAME_CELLS] += is_name;
        counts->runs[run_cell(run = (run << 8) + hash)]++;
        names += is_name, sum += high;
        order += (order * 2 + high) & -is_name;
        counts->totals.negations += class == NEGATION;
        if (__builtin_expect(class == NUMBER_WORD, 0)) count_number(counts, hash);
    }
    for (int i = 1; count && i < RUN_WORDS; i++) counts->runs[run_cell(run <<= 8)]++;
    counts->totals.words += count, counts->totals.names += names;
    counts->totals.word_sum += sum, counts->totals.name_order = order;
}
