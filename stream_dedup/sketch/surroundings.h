/* The guard on facts for two pages. tests/specification/surroundings.py explains it. */
#pragma once

#include "facts.h"
#include "features/documents.h"

enum { TALLY_CELLS = 224, HEADLINE_WORDS = 4, HEADLINE_LENGTH = 16 };

/* Packed, since they lie at any offset. */
typedef struct __attribute__((packed)) {
    uint32_t size, total;
    uint8_t cells[TALLY_CELLS / 2];
} Tally;

typedef struct __attribute__((packed)) {
    uint32_t heading, title, own_text;
    Tally numbers, words, images;
} Surroundings;

static inline void write_tally(const uint64_t *hashes, size_t count, Tally *tally) {
    uint8_t cells[TALLY_CELLS] = {0};
    uint32_t total = 0;
    for (size_t i = 0; i < count; i++) {
        cells[(uint16_t)hashes[i] % TALLY_CELLS]++;
        cells[(uint16_t)(hashes[i] >> 16) % TALLY_CELLS]++;
        total += hashes[i] >> 32;
    }
    tally->size = count, tally->total = total;
    pack_cells(cells, TALLY_CELLS, tally->cells);
}

/* This and the next two return false without memory. */
static inline bool read_headline(const Rules *rules, Features *scratch, Text text,
                                 uint32_t *digest) {
    size_t words;
    if (!read_words(rules, scratch, text, &words)) return false;
    bool is_long = text.length >= HEADLINE_LENGTH && words >= HEADLINE_WORDS;
    *digest = is_long ? xxh64(scratch->hashes.u8, words * sizeof(uint64_t)) : 0;
    return true;
}

static inline bool write_other_text(const Rules *rules, Features *scratch, Text text,
                                    Surroundings *out) {
    size_t words = scratch->count = 0;
    if (!rewrite(&rules->rewrites, &text, &scratch->rewritten)) return false;
    if (!rules->merges_numbers && !hash_numbers(&rules->characters, text, &scratch->folded.bytes,
                                                &scratch->hashes, &scratch->count))
        return false;
    if (!hash_units(rules, false, scratch, text, &words)) return false;
    const uint64_t *hashes = scratch->hashes.u64 + scratch->count;
    write_tally(hashes, words, &out->words);

    /* The words beside a number join the numbers, which lie just before all the words. */
    const uint8_t *folded = scratch->folded.bytes.u8;
    const uint32_t *edges = scratch->edges.u32;
    for (size_t i = 0; i < words && !rules->merges_numbers; i++) {
        bool is_beside = (i && is_digit(folded[edges[2 * i - 2]])) ||
                         (i + 1 < words && is_digit(folded[edges[2 * i + 2]]));
        if (is_beside && !is_digit(folded[edges[2 * i]]))
            scratch->hashes.u64[scratch->count++] = hashes[i];
    }
    if (!keep_distinct(rules, scratch)) return false;
    write_tally(scratch->hashes.u64, scratch->count, &out->numbers);
    return true;
}

static inline bool write_surroundings(const Documents *documents, size_t position,
                                      Features *scratch, Surroundings *out) {
    const Document *page = documents->each + position;
    uint32_t heading, title;
    if (!read_headline(documents->rules, scratch, page->heading, &heading)) return false;
    if (!read_headline(documents->rules, scratch, page->title, &title)) return false;
    out->heading = heading, out->title = title, out->own_text = page->own_text_hash;
    write_tally(page->images.hashes, page->images.count, &out->images);
    return write_other_text(documents->rules, scratch, page->other_text, out);
}

static inline int replaced(const Tally *earlier, const Tally *later) {
    int64_t added = (int64_t)later->size - earlier->size;
    int found = (exchanged(earlier->cells, later->cells, TALLY_CELLS, 2 * added) + 1) / 2;
    return found ? found : !added && earlier->total != later->total;
}

static inline enum difference page_difference(const Surroundings *earlier,
                                              const Surroundings *later,
                                              enum difference in_main_blocks, bool is_one_site,
                                              bool is_strict) {
    if (!is_one_site) {
        bool has_one_headline = (earlier->heading && earlier->heading == later->heading) ||
                                (earlier->title && earlier->title == later->title);
        return has_one_headline && !is_strict ? NO_DIFFERENCE : in_main_blocks;
    }
    if (earlier->own_text != later->own_text) {
        if (in_main_blocks) return in_main_blocks;
        if (replaced(&earlier->numbers, &later->numbers)) return OTHER_NUMBERS;
        int words = replaced(&earlier->words, &later->words);
        if (words >= FEW_WORDS) return OTHER_PASSAGE;
        if (words && is_strict) return OTHER_WORDS;
    }
    return replaced(&earlier->images, &later->images) ? OTHER_NAMES : NO_DIFFERENCE;
}
