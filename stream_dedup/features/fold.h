/* A Python string to folded UTF-8 in which spaces part the words.
 * tests/specification/words.py says the same in Python. */
#pragma once

#include <string.h>

#include "buffer.h"

enum kind { LETTER, SEPARATOR, SIGN, MARK, WORD, UNSPACED, IGNORED, FOLDED };
enum { CAPITAL = 'A', SMALL = 'a' };
enum { UNSPACED_WINDOW = 4, LONGEST_SORTED_MARKS = 30 };
/* Free bytes after the folded text, for one more character and for readers of 64 at once. */
enum { FOLD_SLACK = 128 };

/* From characters.kernel_tables. */
typedef struct {
    const uint32_t *entries, *replacements;
    const uint8_t *cases; /* from characters.case_table */
    bool with_symbols, without_accents;
    bool by_character; /* so scripts without spaces need no windows */
} Characters;

typedef struct {
    const void *data;
    size_t length;
    int width; /* bytes per character, or 0 if all are ASCII */
} Text;

/* Where a word starts in `bytes`, `cased` has a small ASCII letter if it was written small. */
typedef struct {
    Buffer bytes, cased;
} Folded;

static inline bool reserve_folded(Folded *out, size_t length) {
    return reserve(&out->bytes, length + FOLD_SLACK, 1) && reserve(&out->cased, out->bytes.bytes, 1);
}

/* The combining marks last written, kept so that a later one can be sorted in among them. */
typedef struct {
    size_t start, end;
    int count;
    uint32_t keys[LONGEST_SORTED_MARKS]; /* combining class << 24 | code point */
} Marks;

/* Where the letters of the last word of an unspaced script start. */
typedef struct {
    int count;
    size_t starts[UNSPACED_WINDOW];
} Window;

static inline uint32_t character_at(const void *data, int width, size_t at) {
    return width <= 1   ? ((const uint8_t *)data)[at]
           : width == 2 ? ((const uint16_t *)data)[at]
                        : ((const uint32_t *)data)[at];
}

/* Latin, Greek, Hebrew and Arabic: the scripts that lose their marks with `fold accents`. */
static inline bool is_accented(uint32_t letter) {
    return letter < 0x400 || (letter >= 0x590 && letter < 0x700) ||
           (letter >= 0x750 && letter < 0x780);
}

static inline uint8_t fold_ascii(uint8_t c) {
    uint8_t lower = c | 0x20;
    bool kept = ((uint8_t)(c - '0') < 10) | (c == '+') | (c == '-') | (c == '#');
    return (uint8_t)(lower - 'a') < 26 ? lower : kept ? c : ' ';
}

/* It works on a copy, in whole vectors, since nothing past the text's end may be read. */
static inline void fold_all_ascii(const uint8_t *text, size_t length, uint8_t *out) {
    memcpy(out, text, length);
    memset(out + length, ' ', 64);
    for (size_t i = 0; i < (length + 63) / 64 * 64; i++) out[i] = fold_ascii(out[i]);
}

static inline size_t put_utf8(uint8_t *out, size_t at, uint32_t c) {
    if (c < 0x80) {
        out[at] = c;
        return at + 1;
    }
    if (c < 0x800) {
        out[at++] = 0xC0 | c >> 6;
    } else {
        if (c < 0x10000) {
            out[at++] = 0xE0 | c >> 12;
        } else {
            out[at++] = 0xF0 | c >> 18;
            out[at++] = 0x80 | (c >> 12 & 0x3F);
        }
        out[at++] = 0x80 | (c >> 6 & 0x3F);
    }
    out[at] = 0x80 | (c & 0x3F);
    return at + 1;
}

/* Writes a mark in canonical order. Sorting only a bounded run keeps the time linear. */
static inline size_t put_mark(uint8_t *out, size_t at, Marks *marks, uint32_t c, uint32_t class) {
    if (!class) return put_utf8(out, at, c);
    if (marks->end != at || marks->count == LONGEST_SORTED_MARKS) {
        marks->start = at;
        marks->count = 0;
    }
    int place = marks->count++;
    for (; place && marks->keys[place - 1] >> 24 > class; place--)
        marks->keys[place] = marks->keys[place - 1];
    marks->keys[place] = class << 24 | c;
    if (place == marks->count - 1) return marks->end = put_utf8(out, at, c);
    at = marks->start;
    for (int i = 0; i < marks->count; i++) at = put_utf8(out, at, marks->keys[i] & 0xFFFFFF);
    return marks->end = at;
}

/* Starts the next word with all but the first letter of this one. Returns 0 without memory. */
static inline size_t slide_window(Folded *out, size_t at, Window *window) {
    size_t from = window->starts[1], length = at - from;
    if (!reserve_folded(out, at + 1 + length)) return 0;
    out->bytes.u8[at++] = ' ';
    out->cased.u8[at] = 0;
    for (size_t i = 0; i < length; i++) out->bytes.u8[at + i] = out->bytes.u8[from + i];
    window->count--;
    for (int i = 0; i < UNSPACED_WINDOW - 1; i++)
        window->starts[i] = window->starts[i + 1] + at - from;
    return at + length;
}

/* Inlined with constants for `width` and `plain`, so that options cost nothing when off. */
static inline __attribute__((always_inline)) size_t fold_unicode(const Characters *characters,
                                                                 const void *data, size_t length,
                                                                 int width, bool plain,
                                                                 Folded *out) {
    const bool with_symbols = !plain && characters->with_symbols;
    const bool without_accents = !plain && characters->without_accents;
    const bool by_character = !plain && characters->by_character;
    static const uint32_t NO_MORE = 0;
    const uint32_t *entries = characters->entries, *pending = &NO_MORE;
    Marks marks = {0};
    Window window = {0};
    enum kind open = SEPARATOR; /* the kind of the last character written, marks aside */
    uint32_t base = 0;          /* and that character */
    uint8_t keeps_case = 0xFF;  /* zero for the letter that stands for a capital */
    uint8_t *bytes = NULL, *cased = NULL;
    size_t at = 1, room = 0;
    for (size_t i = 0; i < length || *pending;) {
        uint32_t c = *pending ? *pending++ : character_at(data, width, i++);
        if (at >= room) {
            if (!reserve_folded(out, at)) return 0;
            bytes = out->bytes.u8, cased = out->cased.u8, room = out->bytes.bytes - FOLD_SLACK;
        }
        bool spaced = open < WORD;
        if (c < 0x80 && spaced && (!with_symbols || c == ' ' || fold_ascii(c) >= '0')) {
            cased[at] = c & keeps_case, keeps_case = 0xFF;
            uint8_t folded = bytes[at++] = fold_ascii(c);
            open = folded < '0' ? SEPARATOR : LETTER;
            base = c;
            continue;
        }
        uint32_t entry = entries[c];
        enum kind kind = entry & 0xFF;
        if (kind == LETTER || kind == SIGN) {
            if (!spaced) bytes[at++] = ' ';
        } else if (kind == WORD || (kind == UNSPACED && by_character)) {
            bytes[at++] = ' ';
        } else if (kind == MARK) {
            bool is_stray = open == SEPARATOR || open == SIGN;
            bool is_optional = without_accents && open == LETTER && is_accented(base);
            if (!is_stray && !is_optional) at = put_mark(bytes, at, &marks, c, entry >> 8);
            continue;
        } else if (kind == UNSPACED) {
            if (open != UNSPACED) {
                bytes[at++] = ' ';
                window.count = 0;
            } else if (window.count == UNSPACED_WINDOW) {
                if (!(at = slide_window(out, at, &window))) return 0;
                bytes = out->bytes.u8, cased = out->cased.u8, room = out->bytes.bytes - FOLD_SLACK;
            }
            window.starts[window.count++] = at;
        } else if (kind == SEPARATOR) {
            c = ' ';
        } else {
            if (kind == FOLDED) pending = characters->replacements + (entry >> 8);
            if (characters->cases[c] == CAPITAL) keeps_case = 0;
            continue;
        }
        cased[at] = characters->cases[c] & keeps_case, keeps_case = 0xFF;
        at = put_utf8(bytes, at, c);
        open = kind;
        base = c;
    }
    return at;
}

/* Returns the length, which counts a leading space, or 0 without memory. */
static inline size_t fold(const Characters *characters, Text text, Folded *out) {
    if (!reserve_folded(out, 1 + text.length)) return 0;
    out->bytes.u8[0] = ' ';
    size_t length = 1 + text.length;
    if (text.width == 0 && !characters->with_symbols) {
        fold_all_ascii(text.data, text.length, out->bytes.u8 + 1);
        memcpy(out->cased.u8 + 1, text.data, text.length);
    } else if (characters->with_symbols || characters->without_accents ||
               characters->by_character) {
        length = fold_unicode(characters, text.data, text.length, text.width, false, out);
    } else {
        length = text.width == 1   ? fold_unicode(characters, text.data, text.length, 1, true, out)
                 : text.width == 2 ? fold_unicode(characters, text.data, text.length, 2, true, out)
                                   : fold_unicode(characters, text.data, text.length, 4, true, out);
    }
    return length && reserve_folded(out, length) ? length : 0;
}
