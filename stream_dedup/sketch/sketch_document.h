/* A document to a row: its samples, and the guards that tests/specification/guards.py explains. */
#pragma once

#include "sketch_set.h"

/* `out` starts as zeros. */
static inline void write_figures(SetView numbers, uint64_t seed, uint8_t *out) {
    uint32_t terms[1 + FIGURE_TERMS] = {1};
    for (size_t i = 0; i < numbers.count; i++) {
        uint64_t x = mix64(numbers.hashes[i] ^ salt(seed)) % (FIGURE_PRIME - 1) + 1;
        for (int k = FIGURE_TERMS; k; k--) terms[k] = (terms[k] + x * terms[k - 1]) % FIGURE_PRIME;
    }
    terms[0] = numbers.count; /* in place of the constant term, which is always 1 */
    memcpy(out, terms, sizeof terms);
}

static inline enum outcome write_fields(const Method *method, Scratch *scratch,
                                        const Documents *documents, size_t position, uint8_t *out) {
    const Document *document = documents->each + position;
    /* The blocks of a page are one field. */
    uint32_t count =
        document->end_field - document->first_field - document->blocks + document->is_page;
    memcpy(out, &count, sizeof count);
    if (count < 2) return SKETCHED;
    Method small = {field_layout(count), method->seed, false};
    uint64_t others = 0;
    for (size_t i = 0, at = document->first_field; i < count; i++, at++) {
        SetView set;
        size_t end = i + 1 < count ? at + 1 : document->end_field;
        if (!read_fields(documents, at, end, &scratch->features, &set, NULL)) return NO_MEMORY;
        uint8_t row[FIELD_ROWS_BYTES] = {0};
        enum outcome result = sketch_set(&small, scratch, set, row);
        if (result != SKETCHED) return result;
        if (i < MOST_SKETCHED_FIELDS)
            memcpy(out + FIELD_ROWS_AT + i * small.layout.row_bytes, row, small.layout.row_bytes);
        else
            others = mix64(others + row_fingerprint(row) + 1);
    }
    memcpy(out + sizeof count, &others, sizeof others);
    return SKETCHED;
}

/* Completes the row of a document whose weighted set is sketched already. */
static inline enum outcome write_guards(const Method *method, Scratch *scratch,
                                        const Documents *documents, size_t position, uint8_t *row) {
    const Layout *layout = &method->layout;
    int start = ROW_SAMPLES_AT + layout->scales * layout->scale_bytes;
    const Document *document = documents->each + position;
    bool is_text = document->first_field < document->end_field;
    if (start == layout->row_bytes || !is_text || row_weight(row) == 0) return SKETCHED;
    if (layout->figures_at) {
        SetView numbers;
        if (!read_figures(documents, position, &scratch->features, &numbers)) return NO_MEMORY;
        write_figures(numbers, method->seed, row + layout->figures_at);
    }
    if (layout->fields_at) {
        enum outcome result =
            write_fields(method, scratch, documents, position, row + layout->fields_at);
        if (result != SKETCHED) return result;
    }
    /* Documents that a guard tells apart must not share a fingerprint, or a cluster. */
    ((Header *)row)->fingerprint += xxh64(row + start, layout->row_bytes - start);
    return SKETCHED;
}

/* One consistent weighted sample of a set, hashed. tests/specification/sketch.py explains it. */
INLINE uint64_t route_of(SetView set, uint64_t seed) {
    const uint64_t key = salt(~seed);
    uint64_t chosen = 0;
    double least = INFINITY;
    for (size_t i = 0; i < set.count; i++) {
        uint64_t element = mix64(set.hashes[i] ^ key);
        double priority = (double)(int64_t)(element >> 11 | 1) / set.weights[i];
        if (set.weights[i] > 0 && (priority < least || (priority == least && element < chosen)))
            least = priority, chosen = element;
    }
    return mix64(chosen);
}

static enum outcome sketch_document(const Method *method, Scratch *scratch,
                                    const Documents *documents, size_t position, uint8_t *row,
                                    Facts *facts, uint64_t *route) {
    SetView set;
    Counts counts;
    if (facts) counts = (Counts){0};
    if (!read_document(documents, position, &scratch->features, &set, facts ? &counts : NULL))
        return NO_MEMORY;
    prefetch_document(documents, position + 1);
    if (facts) write_facts(&counts, facts);
    if (route) *route = route_of(set, method->seed);
    enum outcome result = sketch_set(method, scratch, set, row);
    return result == SKETCHED ? write_guards(method, scratch, documents, position, row) : result;
}
