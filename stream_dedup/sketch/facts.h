/* The guard on facts: its bytes, and their check. tests/specification/facts.py explains both. */
#pragma once

#include "features/counts.h"

/* In the order of DIFFERENCES in parts.py. */
enum difference {
    NO_DIFFERENCE, OTHER_NUMBERS, OTHER_NAMES, OTHER_NEGATION, OTHER_PASSAGE, AN_ADDITION,
    OTHER_WORDS, OTHER_HEADING, OTHER_FIELD, UNVERIFIED
};
enum { MOST_ADDED = 32, FEW_WORDS = 8, MOST_WRAPS = 64 };
enum { MOST_SWAPPED_RUNS = 4 * RUN_WORDS + 4, MOST_RUNS = 12 * RUN_CELLS };

/* Packed, since it lies at any offset. Of four-bit counters, a byte has cells i and i + half. */
typedef struct __attribute__((packed)) {
    Totals totals;
    uint8_t numbers[NUMBER_CELLS / 2], names[NAME_CELLS / 2];
    uint8_t words[WORD_CELLS / 2], runs[RUN_CELLS / 2];
} Facts;

static inline void pack_cells(const uint8_t *restrict counts, int cells, uint8_t *restrict out) {
    for (int i = 0; i < cells / 2; i++) out[i] = (counts[i] & 15) | counts[i + cells / 2] << 4;
}

static inline void write_facts(const Counts *counts, Facts *facts) {
    facts->totals = counts->totals;
    pack_cells(counts->numbers, NUMBER_CELLS, facts->numbers);
    pack_cells(counts->names, NAME_CELLS, facts->names);
    pack_cells(counts->words, WORD_CELLS, facts->words);
    pack_cells(counts->runs, RUN_CELLS, facts->runs);
}

/* Each cell's change, from -8 to 7. Returns their sum. */
static inline int subtract(const uint8_t *restrict earlier, const uint8_t *restrict later, int cells,
                           int16_t *restrict change) {
    int16_t sum = 0;
    for (int i = 0; i < cells / 2; i++) {
        change[i] = ((later[i] - earlier[i] + 8) & 15) - 8;
        change[i + cells / 2] = (((later[i] >> 4) - (earlier[i] >> 4) + 8) & 15) - 8;
    }
    for (int i = 0; i < cells; i++) sum += change[i];
    return sum;
}

/* The least that either side has and the other lacks. The changes must add up to `added`. */
static inline int exchanged(const uint8_t *earlier, const uint8_t *later, int cells, int64_t added) {
    int16_t change[WORD_CELLS];
    int64_t wraps = (subtract(earlier, later, cells, change) - added) / 16;
    int sign = wraps < 0 ? -1 : 1;
    for (int done = 0; done < sign * wraps && done < MOST_WRAPS; done++) {
        int furthest = 0;
        for (int i = 1; i < cells; i++)
            if (sign * change[i] > sign * change[furthest]) furthest = i;
        change[furthest] -= 16 * sign;
    }
    int16_t fall = 0, rise = 0;
    for (int i = 0; i < cells; i++) {
        fall -= change[i] < 0 ? change[i] : 0;
        rise += change[i] > 0 ? change[i] : 0;
    }
    return fall < rise ? fall : rise;
}

static inline bool numbers_differ(const Facts *earlier, const Facts *later) {
    int64_t added = (int64_t)later->totals.numbers - earlier->totals.numbers;
    if (!added) return earlier->totals.number_sum != later->totals.number_sum;
    return exchanged(earlier->numbers, later->numbers, NUMBER_CELLS, 2 * added);
}

static inline bool names_differ(const Facts *earlier, const Facts *later) {
    int64_t added = (int64_t)later->totals.names - earlier->totals.names;
    if (!added) return earlier->totals.name_order != later->totals.name_order;
    return exchanged(earlier->names, later->names, NAME_CELLS, 2 * added);
}

static inline int changed_runs(const Facts *earlier, const Facts *later) {
    int16_t change[RUN_CELLS];
    int sum = subtract(earlier->runs, later->runs, RUN_CELLS, change), sizes = 0, squares = 0;
    for (int i = 0; i < RUN_CELLS; i++) sizes += abs(change[i]), squares += change[i] * change[i];
    int variance = squares - sum * sum / RUN_CELLS;
    return sizes > variance ? sizes : variance;
}

static inline bool is_passage(int64_t fewer, int64_t changed, int runs) {
    enum { EACH_PLACE = 2 * (RUN_WORDS - 1) };
    int64_t places = runs - changed; /* times EACH_PLACE */
    if (!fewer || (fewer == 1 && (changed <= 3 || 4 * places > 7 * EACH_PLACE))) return false;
    return runs > MOST_RUNS || 5 * EACH_PLACE * changed >= 16 * places;
}

static inline enum difference facts_difference(const Facts *earlier, const Facts *later,
                                               bool is_strict) {
    const Totals a = earlier->totals, b = later->totals;
    if (numbers_differ(earlier, later)) return OTHER_NUMBERS;
    int64_t added = (int64_t)b.words - a.words;
    int64_t fewer = exchanged(earlier->words, later->words, WORD_CELLS, added);
    if (!fewer && !added) fewer = a.word_sum != b.word_sum;
    if (fewer > WORD_CELLS / 3) fewer = fewer * fewer * 3 / WORD_CELLS;
    int64_t changed = 2 * fewer + llabs(added);
    int runs = changed_runs(earlier, later);
    bool is_swap = !changed && a.names == b.names && 0 < runs && runs <= MOST_SWAPPED_RUNS;
    if ((fewer || is_swap) && names_differ(earlier, later)) return OTHER_NAMES;
    if (a.negations != b.negations && changed <= FEW_WORDS) return OTHER_NEGATION;
    if (added > (is_strict ? FEW_WORDS : MOST_ADDED)) return AN_ADDITION;
    if (is_passage(fewer, changed, runs)) return OTHER_PASSAGE;
    return is_strict && fewer ? OTHER_WORDS : NO_DIFFERENCE;
}
