/* The parts that follow a row (see parts.py), and what all the guards say about two rows. */
#pragma once

#include "facts.h"
#include "heading.h"
#include "row.h"
#include "surroundings.h"

enum { HEADING_MARK = 0xFE, FACTS_MARK = 0xFC, SURROUNDINGS_MARK = 0xFB };
enum { TIME_MARK = 0xFA, RANK_MARK = 0xF7, FORCED_MARK = 0xF6 };
enum content_guard { NO_CONTENT_GUARD, FACTS_GUARD, WORDS_GUARD };

/* Each is NULL if the row lacks it. */
typedef struct {
    const void *heading, *facts, *surroundings, *time, *rank, *forced;
} Parts;

/* Finds the parts at the start of `data`, and returns how many bytes they take. */
static inline size_t read_parts(const uint8_t *data, size_t length, Parts *parts) {
    *parts = (Parts){0};
    for (size_t at = 0;;) {
        const void **part;
        size_t size;
        switch (at < length ? data[at] : 0) {
        case HEADING_MARK: part = &parts->heading, size = sizeof(Heading); break;
        case FACTS_MARK: part = &parts->facts, size = sizeof(Facts); break;
        case SURROUNDINGS_MARK: part = &parts->surroundings, size = sizeof(Surroundings); break;
        case TIME_MARK: part = &parts->time, size = sizeof(int64_t); break;
        case RANK_MARK: part = &parts->rank, size = sizeof(double); break;
        case FORCED_MARK: part = &parts->forced, size = 0; break;
        default: return at;
        }
        if (size >= length - at) return at;
        *part = data + at + 1, at += 1 + size;
    }
}

static inline double rank_of(const Parts *parts) {
    double rank = -INFINITY;
    if (parts->rank) memcpy(&rank, parts->rank, sizeof rank);
    return rank;
}

/* Tells apart pages that have the same weighted set. Zero for any other document. */
static inline uint64_t surroundings_digest(const Parts *parts) {
    return parts->surroundings ? xxh64(parts->surroundings, sizeof(Surroundings)) : 0;
}

/* For a row with facts: what its look-alikes differ in, and its light edits mostly do not. */
static inline uint64_t particulars(const Parts *parts) {
    const Totals totals = ((const Facts *)parts->facts)->totals;
    return ((uint64_t)totals.number_sum << 32 | totals.name_order) + surroundings_digest(parts);
}

static inline uint64_t facts_digest(const Parts *parts) {
    return parts->facts ? xxh64(parts->facts, sizeof(Facts)) : 0;
}

/* Why the later document is no copy of the earlier one, if a guard finds that it is not. */
static inline enum difference row_difference(const Layout *layout, const uint8_t *earlier,
                                             const Parts *of_earlier, const uint8_t *later,
                                             const Parts *of_later, double threshold,
                                             enum content_guard guard) {
    int figures = layout->figures_at, fields = layout->fields_at;
    if (figures && !figures_allow(earlier + figures, later + figures)) return OTHER_NUMBERS;
    if (fields && !fields_allow(earlier + fields, later + fields, threshold)) return OTHER_FIELD;
    if (!headings_allow(of_earlier->heading, of_later->heading)) return OTHER_HEADING;
    if (!guard || !of_later->facts) return NO_DIFFERENCE;
    if (!of_earlier->facts)
        return row_fingerprint(earlier) == row_fingerprint(later) ? NO_DIFFERENCE : UNVERIFIED;
    bool is_strict = guard == WORDS_GUARD;
    enum difference found = facts_difference(of_earlier->facts, of_later->facts, is_strict);
    if (!of_earlier->surroundings || !of_later->surroundings) return found;
    return page_difference(of_earlier->surroundings, of_later->surroundings, found,
                           are_of_one_site(of_earlier->heading, of_later->heading), is_strict);
}
