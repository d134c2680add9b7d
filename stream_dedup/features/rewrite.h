/* Decodes entities and removes links, before a text is folded. words.py is the specification. */
#pragma once

#include <stdio.h>

#include "fold.h"

enum { LONGEST_ENTITY = 31, ENTITY_DIGITS = 8 };

/* A row of characters.entity_table, which is sorted by name. Zeros pad both members. */
typedef struct {
    char name[LONGEST_ENTITY + 1];
    uint32_t characters[2];
} Entity;

typedef struct {
    const Entity *entities; /* NULL if they stay as they are */
    size_t entity_count;
    bool links;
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
    return kept;
}

/* False only if the text has nothing to rewrite, which is usual and quick to see. */
static inline bool needs_rewriting(const Rewrites *rewrites, Text text) {
    size_t bytes = text.length * (text.width ? text.width : 1);
    if (rewrites->entities && memchr(text.data, '&', bytes)) return true;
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
    if (rewrites->entities) length = decode_entities(rewrites, out->u32, length);
    if (rewrites->links) length = remove_links(out->u32, length);
    *text = (Text){out->u32, length, sizeof(uint32_t)};
    return true;
}
