/* Texts to a weighted set. tests/specification/features.py says the same in Python. */
#pragma once

#include <math.h>

#include "counts.h"
#include "figures.h"

enum weighting { BY_COUNT, BINARY, BY_LOG };

/* Sorted hashes. Those whose top bits are b lie from directory[b] to directory[b + 1]. */
typedef struct {
    const uint64_t *hashes;
    const float *weights;
    const uint32_t *directory; /* NULL when there is no table */
    int shift;
    float unseen;
} IdfLookup;

typedef struct {
    Rewrites rewrites;
    Characters characters;
    IdfLookup idf;
    ListedWords listed;
    bool merges_numbers;
    size_t shingle;
    enum weighting weighting;
    uint64_t scatter; /* odd and random, so that no text can be written to crowd `slots` */
} Rules;

typedef struct {
    size_t count;
    Buffer hashes, weights;
    Buffer rewritten, edges, slots;
    Folded folded;
} Features;

static inline void free_features(Features *set) {
    free(set->hashes.u8), free(set->weights.u8);
    free(set->rewritten.u8), free(set->edges.u8), free(set->slots.u8);
    free(set->folded.bytes.u8), free(set->folded.cased.u8);
}

static inline size_t features_bytes(const Features *set) {
    return set->hashes.bytes + set->weights.bytes + set->rewritten.bytes + set->edges.bytes +
           set->slots.bytes + set->folded.bytes.bytes + set->folded.cased.bytes;
}

/* Replaces word hashes by the hashes of their runs, and returns how many those are. */
static inline size_t hash_shingles(uint64_t *hashes, size_t words, size_t shingle) {
    const uint64_t base = 0x9E3779B97F4A7C15;
    if (shingle > words) shingle = words;
    if (shingle == 3) { /* the default, in a form that vectors can do */
        for (size_t i = 0; i < in_whole_vectors(words - 2); i++)
            hashes[i] = (hashes[i] * base + hashes[i + 1]) * base + hashes[i + 2];
        return words - 2;
    }
    uint64_t rolling = 0, leaving = 1;
    for (size_t i = 0; i + 1 < shingle; i++) rolling = rolling * base + hashes[i], leaving *= base;
    for (size_t i = 0; i + shingle <= words; i++) {
        uint64_t combined = rolling * base + hashes[i + shingle - 1];
        rolling = combined - hashes[i] * leaving;
        hashes[i] = combined;
    }
    return words - shingle + 1;
}

/* Among the features from `first` on, adds each repeat's weight to its first occurrence. */
static inline bool merge_repeats(const Rules *rules, Features *set, size_t first) {
    uint64_t *hashes = set->hashes.u64 + first;
    double *weights = set->weights.f64 + first;
    size_t count = set->count - first, distinct = 0;
    /* A collision costs a mispredicted branch, so a table that fits the cache is kept sparse. */
    int shift = __builtin_clzll(count * (count < 1024 ? 8 : 2));
    size_t last_slot = UINT64_MAX >> shift;
    if (!reserve(&set->slots, last_slot + 1, sizeof(uint32_t))) return false;
    uint32_t *slots = memset(set->slots.u32, 0, (last_slot + 1) * sizeof(uint32_t));
    for (size_t i = 0; i < count; i++) {
        uint64_t hash = hashes[i];
        size_t slot = hash * rules->scatter >> shift;
        while (slots[slot] && hashes[slots[slot] - 1] != hash) slot = (slot + 1) & last_slot;
        if (slots[slot]) {
            weights[slots[slot] - 1] += weights[i];
        } else {
            hashes[distinct] = hash;
            weights[distinct] = weights[i];
            slots[slot] = ++distinct;
        }
    }
    set->count = first + distinct;
    return true;
}

/* Writes a hash for each of a rewritten text's words or characters, after the set's features, and
 * gives their number in `found`. False without memory. */
static inline bool hash_units(const Rules *rules, bool by_character, Features *set, Text text,
                              size_t *found) {
    Characters characters = rules->characters;
    characters.by_character = by_character;
    size_t length = fold(&characters, text, &set->folded);
    size_t most_edges = by_character ? 2 * length : length + 1;
    if (!length || !reserve(&set->edges, most_edges, sizeof(uint32_t))) return false;
    uint8_t *folded = set->folded.bytes.u8;
    (characters.with_symbols ? blank_stray_points : blank_stray_signs)(folded, length);
    if (rules->merges_numbers) merge_numbers(folded, length);
    *found = by_character ? find_characters(&characters, folded, length, set->edges.u32)
                          : find_words(folded, length, set->edges.u32);
    if (!reserve(&set->hashes, set->count + *found + WORDS_AT_ONCE, sizeof(uint64_t))) return false;
    hash_words(folded, set->edges.u32, *found, set->hashes.u64 + set->count);
    return true;
}

/* Makes the hashes of a text's words the start of an empty set, as `hash_units` does. */
static inline bool read_words(const Rules *rules, Features *set, Text text, size_t *found) {
    set->count = 0;
    return rewrite(&rules->rewrites, &text, &set->rewritten) &&
           hash_units(rules, false, set, text, found);
}

/* Counts a rewritten text, and leaves its words' hashes as `hash_units` does. */
static inline bool count_text(const Rules *rules, Features *set, Text text, Counts *counts,
                              size_t *words) {
    size_t end = set->count;
    if (!rules->merges_numbers &&
        !hash_numbers(&rules->characters, text, &set->folded.bytes, &set->hashes, &end))
        return false;
    for (size_t i = set->count; i < end; i++) count_number(counts, set->hashes.u64[i]);
    if (!hash_units(rules, false, set, text, words)) return false;
    count_words(counts, rules->listed, rules->merges_numbers, &set->folded, set->edges.u32,
                set->hashes.u64 + set->count, *words);
    return true;
}

/* Appends one text's features, and adds it to `counts` unless that is NULL. False without memory. */
static inline bool add_text(const Rules *rules, Features *set, Text text, double weight,
                            Counts *counts) {
    size_t words = 0, first = set->count;
    bool by_character = rules->characters.by_character;
    if (!rewrite(&rules->rewrites, &text, &set->rewritten)) return false;
    if (counts && !count_text(rules, set, text, counts, &words)) return false;
    if ((by_character || !counts) && !hash_units(rules, by_character, set, text, &words))
        return false;
    if (!words) return true;
    if (!reserve(&set->weights, first + words, sizeof(double))) return false;
    set->count += hash_shingles(set->hashes.u64 + first, words, rules->shingle);

    double *weights = set->weights.f64;
    for (size_t i = first; i < set->count; i++) weights[i] = 1;
    if (!merge_repeats(rules, set, first)) return false;
    if (rules->weighting != BY_COUNT)
        for (size_t i = first; i < set->count; i++)
            if (weights[i] > 1)
                weights[i] = rules->weighting == BINARY ? 1 : (float)(1 + log(weights[i]));
    if (weight != 1)
        for (size_t i = first; i < set->count; i++) weights[i] *= weight;
    return true;
}

static inline float idf_weight(const IdfLookup *idf, uint64_t hash) {
    const uint32_t *range = idf->directory + (hash >> idf->shift);
    for (uint32_t at = range[0]; at < range[1]; at++)
        if (idf->hashes[at] == hash) return idf->weights[at];
    return idf->unseen;
}

typedef struct {
    Text text;
    double weight;
    bool is_minor; /* a block of a page that is not a main one, and which the guards pass over */
} Field;

/* Makes `set` the weighted set of a document's fields. False without memory. */
static inline bool extract(const Rules *rules, Features *set, const Field *fields, size_t count,
                           Counts *counts) {
    set->count = 0;
    for (const Field *field = fields; field < fields + count; field++)
        if (!add_text(rules, set, field->text, field->weight, field->is_minor ? NULL : counts))
            return false;
    if (count > 1 && set->count && !merge_repeats(rules, set, 0)) return false;
    if (rules->idf.directory)
        for (size_t i = 0; i < set->count; i++)
            set->weights.f64[i] *= idf_weight(&rules->idf, set->hashes.u64[i]);
    return true;
}
