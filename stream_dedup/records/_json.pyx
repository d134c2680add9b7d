"""Finds the structure of JSON without decoding it. Strings are skipped at memchr's speed."""

import json

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.string cimport memchr, memcmp, memcpy


cdef inline bint is_space(char c) noexcept:
    return c == c' ' or c == c'\n' or c == c'\r' or c == c'\t'


cdef inline Py_ssize_t string_end(const char* text, Py_ssize_t start, Py_ssize_t size) noexcept:
    """Just past the string whose opening quote is at `start`, or `size` if it is not closed."""
    cdef const char* quote = text + start
    cdef Py_ssize_t backslashes
    while True:
        quote = <const char*>memchr(quote + 1, c'"', text + size - quote - 1)
        if quote == NULL:
            return size
        backslashes = 0
        while quote[-1 - backslashes] == c'\\':
            backslashes += 1
        if backslashes % 2 == 0:
            return quote - text + 1


def depth(bytes record not None):
    cdef const char* text = record
    cdef Py_ssize_t size = len(record), at = 0, level = 0, deepest = 0
    while at < size:
        if text[at] == c'"':
            at = string_end(text, at, size)
            continue
        if text[at] == c'{' or text[at] == c'[':
            level += 1
            deepest = max(deepest, level)
        elif text[at] == c'}' or text[at] == c']':
            level -= 1
        at += 1
    return deepest


cdef bint is_dedup(const char* key, Py_ssize_t size) except -1:
    if size == 7:
        return memcmp(key, b'"dedup"', 7) == 0
    if size > 32 or memchr(key, c'\\', size) == NULL:
        return False
    return json.loads(key[:size].decode("latin-1"), strict=False) == "dedup"


cdef inline char* put(char* out, const char* text, Py_ssize_t size) noexcept:
    memcpy(out, text, size)
    return out + size


def set_dedup(list records not None, list values not None):
    if len(records) != len(values):
        raise ValueError("each record needs one value")
    cdef Py_ssize_t i, room = 0
    for i in range(len(records)):
        room = max(room, len(<bytes?>records[i]) + len(<bytes?>values[i]))
    cdef char* start = <char*>PyMem_Malloc(room + len(b',"dedup":'))
    if start == NULL:
        raise MemoryError
    try:
        return [
            start[: put_tagged(start, records[i], values[i]) - start] for i in range(len(records))
        ]
    finally:
        PyMem_Free(start)


cdef char* put_tagged(char* out, bytes record, bytes value) except NULL:
    cdef const char* text = record
    cdef Py_ssize_t size = len(record), at = 0, level = 0
    cdef Py_ssize_t key = -1, key_end = 0, token_end = 0  # of the member being read
    cdef list earlier = []  # for each `dedup` member: its start, its key's end, its end, its comma
    cdef char c
    while at < size:
        c = text[at]
        if c == c'"':
            token_end = string_end(text, at, size)
            if key < 0:
                key, key_end = at, token_end
            at = token_end
            continue
        if level == 1 and (c == c',' or c == c'}'):
            if key >= 0 and is_dedup(text + key, key_end - key):
                earlier.append((key, key_end, token_end, at))
            if c == c'}':
                if earlier:
                    replaced = replace_members(record, earlier, value)
                    return put(out, replaced, len(replaced))
                out = put(out, text, token_end)
                if key >= 0:
                    out = put(out, b",", 1)
                out = put(put(out, b'"dedup":', 8), value, len(value))
                return put(out, text + token_end, size - token_end)
            key = -1
        elif c == c'{' or c == c'[':
            level += 1
        elif c == c'}' or c == c']':
            level -= 1
        at += 1
        if not is_space(c):
            token_end = at
    raise ValueError("not a JSON object")


cdef bytes replace_members(bytes record, list members, bytes value):
    """The last member takes the value. Any before it go, so that no reader can prefer one."""
    _, key_end, end, _ = members.pop()
    pieces, kept_from = [], 0
    for start, _, _, comma in members:
        pieces.append(record[kept_from:start])
        kept_from = comma + 1
    return b"".join([*pieces, record[kept_from:key_end], b":", value, record[end:]])
