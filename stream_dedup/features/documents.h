/* The C interface of this package: a list of documents, read one weighted set at a time.
 *
 * `PinnedDocuments` in _extract.pyx fills the list. Reading needs no GIL.
 */
#pragma once

#include "features.h"

typedef struct {
    const uint64_t *hashes;
    const double *weights;
    size_t count;
} SetView;

/* Either a range of the list's fields, or a set that the caller gave as a mapping. */
typedef struct {
    size_t first_field, end_field;
    SetView given;
    size_t blocks; /* how many of its fields, at the end, are the blocks of a page */
    uint32_t site; /* a hash, or zero if it is unknown */
    bool is_page;  /* the rest are as in the class Page */
    uint32_t own_text_hash;
    Text heading, title, other_text;
    SetView images; /* without weights */
} Document;

typedef struct {
    const Rules *rules;
    Field *fields;
    Document *each;
    size_t count;
} Documents;

/* Leaves one of each of the hashes in `scratch`. False without memory. */
static inline bool keep_distinct(const Rules *rules, Features *scratch) {
    if (!reserve(&scratch->weights, scratch->count, sizeof(double))) return false;
    for (size_t i = 0; i < scratch->count; i++) scratch->weights.f64[i] = 1;
    return !scratch->count || merge_repeats(rules, scratch, 0);
}

/* The weighted set of some fields, valid until `scratch` is used again. They are also added to
 * `counts`, unless that is NULL. False without memory. */
static inline bool read_fields(const Documents *documents, size_t first, size_t end,
                               Features *scratch, SetView *found, Counts *counts) {
    if (!extract(documents->rules, scratch, documents->fields + first, end - first, counts))
        return false;
    *found = (SetView){scratch->hashes.u64, scratch->weights.f64, scratch->count};
    return true;
}

/* Likewise for a whole document. */
static inline bool read_document(const Documents *documents, size_t position, Features *scratch,
                                 SetView *found, Counts *counts) {
    const Document *document = documents->each + position;
    *found = document->given;
    return document->first_field == document->end_field ||
           read_fields(documents, document->first_field, document->end_field, scratch, found,
                       counts);
}

/* Likewise for the numbers in a document that has fields. */
static inline bool read_figures(const Documents *documents, size_t position, Features *scratch,
                                SetView *found) {
    const Document *document = documents->each + position;
    const Rules *rules = documents->rules;
    scratch->count = 0;
    for (size_t at = document->first_field; at < document->end_field; at++) {
        Text text = documents->fields[at].text;
        if (documents->fields[at].is_minor) continue;
        if (!rewrite(&rules->rewrites, &text, &scratch->rewritten) ||
            !hash_numbers(&rules->characters, text, &scratch->folded.bytes, &scratch->hashes,
                          &scratch->count))
            return false;
    }
    if (!keep_distinct(rules, scratch)) return false;
    *found = (SetView){scratch->hashes.u64, scratch->weights.f64, scratch->count};
    return true;
}

/* As `read_words`, for the heading of a document that has fields: a page's own heading, the first
 * of several fields, or a text's first line with words. */
static inline bool read_heading(const Documents *documents, size_t position, Features *scratch,
                                size_t *found) {
    const Document *document = documents->each + position;
    Text text = document->is_page ? document->heading : documents->fields[document->first_field].text;
    bool by_line = !document->is_page && document->end_field - document->first_field == 1;
    *found = 0;
    for (size_t start = 0, end; start <= text.length && !*found; start = end + 1) {
        end = by_line ? start : text.length;
        while (end < text.length && !is_line_end(character_at(text.data, text.width, end))) end++;
        Text line = {(const char *)text.data + start * (text.width ? text.width : 1), end - start,
                     text.width};
        if (!read_words(documents->rules, scratch, line, found)) return false;
    }
    return true;
}

/* Asks the CPU for the start of a document's text, which is seldom in its cache.
   Unless it is inlined, GCC finds that it does nothing and drops it. */
static inline __attribute__((always_inline)) void prefetch_document(const Documents *documents,
                                                                    size_t position) {
    const Document *document = documents->each + position;
    if (position >= documents->count || document->first_field == document->end_field) return;
    const Text *text = &documents->fields[document->first_field].text;
    for (size_t at = 0; at < text->length && at < 2048; at += 64)
        __builtin_prefetch((const char *)text->data + at);
}
