/* What is done to a text before it is folded. See tests/specification/words.py. */
#pragma once

#include <stdio.h>

#include "fold.h"
#include "xxh64.h"

enum { LONGEST_ENTITY = 31, ENTITY_DIGITS = 8, PAYLOAD_LETTERS = 16, LONGEST_MEDIA_TYPE = 100 };

/* A row of characters.entity_table, which is sorted by name. Zeros pad both members. */
typedef struct {
    char name[LONGEST_ENTITY + 1];
    uint32_t characters[2];
} Entity;

typedef struct {
    const Entity *entities; /* NULL if they stay as they are */
    size_t entity_count;
    bool quotes, links, mentions;
    bool hyphens; /* false where a hyphen may be a minus */
} Rewrites;

static inline bool is_alphanumeric(uint32_t c) { return c - '0' < 10 || (c | 0x20) - 'a' < 26; }

/* Whether `text` starts with `prefix`, in either case. A zero ends both. */
static inline bool starts_with(const uint32_t *text, const char *prefix) {
    for (; *prefix; text++, prefix++)
        if ((*text - 'A' < 26 ? *text | 0x20 : *text) != (uint32_t)*prefix) return false;
    return true;
}

static inline int compare_names(const void *name, const void *entity) {
    return strcmp(name, ((const Entity *)entity)->name);
}

/* Reads "name;", "#38;" or "#x26;" into `found`. Returns its length, or 0 if it is no entity. */
static inline size_t read_entity(const Rewrites *rewrites, const uint32_t *text, Entity *found) {
    *found = (Entity){0};
    char *name = found->name;
    size_t length = 0;
    for (; is_alphanumeric(text[length]) || (!length && *text == '#'); length++) {
        if (length == LONGEST_ENTITY) return 0;
        name[length] = text[length];
    }
    if (text[length] != ';') return 0;
    if (*name == '#') {
        bool hex = (name[1] | 0x20) == 'x';
        const char *digits = name + 1 + hex;
        size_t count = strspn(digits, hex ? "0123456789abcdefABCDEF" : "0123456789");
        if (!count || count > ENTITY_DIGITS || digits[count]) return 0;
        uint32_t point = strtoul(digits, NULL, hex ? 16 : 10);
        if (!point || point > 0x10FFFF) return 0;
        found->characters[0] = point;
        if (point < 128 || point >= 160) return length + 1;
        snprintf(name, sizeof found->name, "#%u", (unsigned)point); /* read as Windows-1252 */
    }
    const Entity *listed =
        bsearch(name, rewrites->entities, rewrites->entity_count, sizeof(Entity), compare_names);
    if (!listed) return 0;
    *found = *listed;
    return length + 1;
}

/* Returns the new length. An entity that was escaped twice, as in &amp;lt;, is decoded whole. */
static inline size_t decode_entities(const Rewrites *rewrites, uint32_t *text, size_t length) {
    size_t kept = 0;
    for (size_t at = 0; at < length;) {
        uint32_t c = text[at++], second = 0;
        Entity entity;
        for (size_t read; c == '&' && (read = read_entity(rewrites, text + at, &entity));)
            c = entity.characters[0], second = entity.characters[1], at += read;
        text[kept++] = c;
        if (second) text[kept++] = second;
    }
    text[kept] = 0;
    return kept;
}

static inline bool is_in_link(uint32_t c) {
    return is_alphanumeric(c) || (c > ' ' && c < 0x7F && !strchr("\"<>()[]{}|\\^`", c));
}

/* Returns the new length. Each link becomes a space. */
static inline size_t remove_links(uint32_t *text, size_t length) {
    size_t kept = 0;
    for (size_t at = 0; at < length; kept++) {
        const uint32_t *here = text + at;
        if (starts_with(here, "http://") || starts_with(here, "https://") ||
            starts_with(here, "ftp://") ||
            (starts_with(here, "www.") && !(kept && is_alphanumeric(text[kept - 1])))) {
            while (is_in_link(text[at])) at++;
            text[kept] = ' ';
        } else {
            text[kept] = text[at++];
        }
    }
    text[kept] = 0;
    return kept;
}

/* Where the payload of the `data:` address at `text` starts, or 0 if there is no such address. */
static inline size_t payload_start(const uint32_t *text) {
    static const char *const TYPES[] = {"application/", "audio/", "font/", "image/",
                                        "model/",       "text/",  "video/", ";"};
    if (!starts_with(text, "data:")) return 0;
    bool has_type = false;
    for (size_t i = 0; i < sizeof TYPES / sizeof *TYPES; i++)
        has_type |= starts_with(text + 5, TYPES[i]);
    for (size_t at = 5; has_type && at <= 5 + LONGEST_MEDIA_TYPE; at++) {
        uint32_t c = text[at];
        if (c == ',') return at + 1;
        if (!is_alphanumeric(c) && !(c && c < 0x80 && strchr("-+./;=", c))) break;
    }
    return 0;
}

/* Returns the new length. Each payload becomes one word, of letters that spell its hash. */
static inline size_t shorten_payloads(uint32_t *text, size_t length) {
    size_t kept = 0;
    for (size_t at = 0; at < length;) {
        size_t head = (text[at] | 0x20) == 'd' ? payload_start(text + at) : 0;
        if (!head) {
            text[kept++] = text[at++];
            continue;
        }
        while (head--) text[kept++] = text[at++];
        uint64_t hash = 0;
        size_t start = at;
        while (is_in_link(text[at])) hash = xxh_finish(hash + text[at++]);
        for (size_t i = 0; i < PAYLOAD_LETTERS && i < at - start; i++, hash >>= 4)
            text[kept++] = 'a' + (hash & 15);
    }
    text[kept] = 0;
    return kept;
}

static inline bool is_blank(uint32_t c) { return c == ' ' || c == '\t'; }

static inline bool is_line_end(uint32_t c) { return c == '\n' || c == '\r'; }

/* Returns the new length. Each line that starts with > becomes an empty line. */
static inline size_t remove_quotes(uint32_t *text, size_t length) {
    size_t kept = 0;
    for (size_t at = 0; at < length;) {
        size_t first = at;
        while (is_blank(text[first])) first++;
        bool is_quote = text[first] == '>';
        for (; at < length && !is_line_end(text[at]); at++)
            if (!is_quote) text[kept++] = text[at];
        if (at < length) text[kept++] = text[at++];
    }
    text[kept] = 0;
    return kept;
}

static inline bool is_in_name(uint32_t c) {
    return is_alphanumeric(c) || c == '_' || (c >= 0xC0 && c < 0x530);
}

/* The length of the mention at `text`, with an RT or via before it, or 0 if there is none. */
static inline size_t mention_length(const uint32_t *text) {
    size_t at = starts_with(text, "rt") ? 2 : starts_with(text, "via") ? 3 : 0;
    if (at && !is_blank(text[at]) && text[at] != ':') return 0;
    while (at && (is_blank(text[at]) || text[at] == ':')) at++;
    if (text[at] != '@') return 0;
    size_t sign = at;
    while ((text[at] == '@' || text[at] == '.' || text[at] == '-') && is_in_name(text[at + 1]))
        for (at++; is_in_name(text[at]);) at++;
    return at > sign ? at : 0;
}

/* Returns the new length. Each mention becomes a space. */
static inline size_t remove_mentions(uint32_t *text, size_t length) {
    size_t kept = 0;
    uint32_t before = ' ';
    for (size_t at = 0; at < length;) {
        size_t mention = is_in_name(before) ? 0 : mention_length(text + at);
        at += mention ? mention : 1;
        before = text[at - 1];
        text[kept++] = mention ? ' ' : before;
    }
    text[kept] = 0;
    return kept;
}

enum { ESCAPE = 0x1B, SOFT_HYPHEN = 0xAD, HYPHEN = 0x2010 };

/* The length of the terminal control sequence at `text`, or 0 if there is none. */
static inline size_t control_length(const uint32_t *text) {
    if (text[0] != ESCAPE || (text[1] != '[' && text[1] != '(')) return 0;
    size_t at = 2;
    while (text[at] - '0' < 16) at++;
    return (text[at] | 0x20) - 'a' < 26 ? at + 1 : 0;
}

/* Returns the new length. */
static inline size_t remove_colour_codes(uint32_t *text, size_t length) {
    size_t kept = 0;
    for (size_t at = 0; at < length;) {
        size_t control = control_length(text + at);
        if (!control) text[kept++] = text[at++];
        at += control;
    }
    text[kept] = 0;
    return kept;
}

/* Latin with its ligatures, Greek or Cyrillic: the scripts that are hyphenated. */
static inline bool is_alphabetic(uint32_t c) {
    return (c | 0x20) - 'a' < 26 || (c >= 0xC0 && c < 0x530) || (c >= 0x1E00 && c < 0x2000) ||
           (c >= 0xFB00 && c < 0xFB07);
}

static inline bool is_hyphen(uint32_t c) { return (c == '-') | (c == SOFT_HYPHEN) | (c == HYPHEN); }

/* The length of the hyphen and line end at `text`, or 0 unless a letter follows such a break. */
static inline size_t break_length(const uint32_t *text) {
    if (!is_hyphen(text[0])) return 0;
    size_t at = 1;
    while (is_blank(text[at])) at++;
    if (!is_line_end(text[at])) return 0;
    at += 1 + (text[at] == '\r' && text[at + 1] == '\n');
    while (is_blank(text[at])) at++;
    return is_alphabetic(text[at]) ? at : 0;
}

/* Returns the new length. A word that is hyphenated at a line's end becomes one word. */
static inline size_t join_hyphenated(uint32_t *text, size_t length) {
    size_t kept = 0;
    for (size_t at = 0; at < length;) {
        if (kept && is_alphabetic(text[kept - 1])) at += break_length(text + at);
        text[kept++] = text[at++];
    }
    return kept;
}

/* Inlined with a constant `width`, and without branches, so that vectors can do it. */
static inline __attribute__((always_inline)) bool may_have_layout(const void *data, size_t length,
                                                                  int width) {
    uint8_t found = length && character_at(data, width, 0) == ESCAPE;
    for (size_t at = 1; at + 1 < length; at++) {
        uint32_t c = character_at(data, width, at);
        int after_letter = character_at(data, width, at - 1) >= 'A';
        int before_space = character_at(data, width, at + 1) <= ' ';
        found |= (c == ESCAPE) | (is_hyphen(c) & after_letter & before_space);
    }
    return found;
}

/* Whether the text has "data:" in it, in either case. */
static inline bool may_have_payload(Text text) {
    const int width = text.width ? text.width : 1;
    const char *start = text.data, *end = start + text.length * width;
    for (const char *colon = start; (colon = memchr(colon, ':', end - colon)); colon++) {
        size_t at = (colon - start) / width, same = 0;
        while (at >= 4 && same < 4 &&
               (character_at(start, width, at - 4 + same) | 0x20) == (uint32_t)"data"[same])
            same++;
        if (same == 4) return true;
    }
    return false;
}

/* False only if the text has nothing to rewrite, which is usual and quick to see. */
static inline bool needs_rewriting(const Rewrites *rewrites, Text text) {
    size_t bytes = text.length * (text.width ? text.width : 1);
    if (rewrites->entities && memchr(text.data, '&', bytes)) return true;
    if (rewrites->quotes && memchr(text.data, '>', bytes)) return true;
    if (rewrites->mentions && memchr(text.data, '@', bytes)) return true;
    if (may_have_payload(text)) return true;
    if (text.width <= 1   ? may_have_layout(text.data, text.length, 1)
        : text.width == 2 ? may_have_layout(text.data, text.length, 2)
                          : may_have_layout(text.data, text.length, 4))
        return true;
    if (!rewrites->links) return false;
    if (text.width > 1) return true;
    const char *start = text.data, *end = start + bytes;
    for (const char *dot = start; (dot = memchr(dot, '.', end - dot)); dot++)
        if (dot > start && (dot[-1] | 0x20) == 'w') return true;
    return memchr(start, '/', bytes);
}

/* May point `text` at a rewritten copy in `out`. False without memory. */
static inline bool rewrite(const Rewrites *rewrites, Text *text, Buffer *out) {
    if (!needs_rewriting(rewrites, *text)) return true;
    size_t length = text->length;
    if (!reserve(out, length + 1, sizeof(uint32_t))) return false;
    for (size_t i = 0; i < length; i++) out->u32[i] = character_at(text->data, text->width, i);
    out->u32[length] = 0;
    length = remove_colour_codes(out->u32, length);
    if (rewrites->entities) length = decode_entities(rewrites, out->u32, length);
    length = shorten_payloads(out->u32, length);
    if (rewrites->quotes) length = remove_quotes(out->u32, length);
    if (rewrites->links) length = remove_links(out->u32, length);
    if (rewrites->mentions) length = remove_mentions(out->u32, length);
    if (rewrites->hyphens) length = join_hyphenated(out->u32, length);
    *text = (Text){out->u32, length, sizeof(uint32_t)};
    return true;
}
