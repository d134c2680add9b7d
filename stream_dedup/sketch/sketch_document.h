/* A document to a row: its features, their samples, and its guards. */
#pragma once

#include "guards.h"
#include "sketch_set.h"

static enum outcome sketch_document(const Method *method, Scratch *scratch,
                                    const Documents *documents, size_t position, uint8_t *row,
                                    Facts *facts) {
    SetView set;
    Counts counts;
    if (facts) counts = (Counts){0};
    if (!read_document(documents, position, &scratch->features, &set, facts ? &counts : NULL))
        return NO_MEMORY;
    prefetch_document(documents, position + 1);
    if (facts) write_facts(&counts, facts);
    enum outcome result = sketch_set(method, scratch, set, row);
    return result == SKETCHED ? write_guards(method, scratch, documents, position, row) : result;
}
