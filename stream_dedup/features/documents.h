/* The C interface of this package: a list of documents, read one weighted set at a time.
 *
 * _extract.pyx fills the list and hands it over in a capsule. Reading needs no GIL.
 */
#pragma once

#include "features.h"
#include "figures.h"

#define DOCUMENTS_CAPSULE "stream_dedup.features.Documents"

typedef struct {
    const uint64_t *hashes;
    const double *weights;
    size_t count;
} SetView;

/* Either a range of the list's fields, or a set that the caller gave as a mapping. */
typedef struct {
    size_t first_field, end_field;
    SetView given;
} Document;

typedef struct {
    const Rules *rules;
    Field *fields;
    Document *each;
    size_t count;
} Documents;

/* The weighted set of some fields, valid until `scratch` is used again. False without memory. */
static inline bool read_fields(const Documents *documents, size_t first, size_t end,
                               Features *scratch, SetView *found) {
    if (!extract(documents->rules, scratch, documents->fields + first, end - first)) return false;
    *found = (SetView){scratch->hashes.u64, scratch->weights.f64, scratch->count};
    return true;
}

/* Likewise for a whole document. */
static inline bool read_document(const Documents *documents, size_t position, Features *scratch,
                                 SetView *found) {
    const Document *document = documents->each + position;
    *found = document->given;
    return document->first_field == document->end_field ||
           read_fields(documents, document->first_field, document->end_field, scratch, found);
}

/* Likewise for the numbers in a document that has fields. */
static inline bool read_figures(const Documents *documents, size_t position, Features *scratch,
                                SetView *found) {
    size_t first = documents->each[position].first_field, end = documents->each[position].end_field;
    if (!extract_figures(documents->rules, scratch, documents->fields + first, end - first))
        return false;
    *found = (SetView){scratch->hashes.u64, scratch->weights.f64, scratch->count};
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
