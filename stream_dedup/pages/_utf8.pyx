"""Encodes markup by runs of ASCII. After one curly quote, `str.encode` goes by characters."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.unicode cimport PyUnicode_DATA, PyUnicode_KIND
from libc.stdint cimport uint8_t, uint16_t


def utf8(text):
    """The same as `text.encode(errors="replace")`."""
    if not isinstance(text, str) or PyUnicode_KIND(text) != 2:
        return text.encode(errors="replace")
    cdef const uint16_t* characters = <uint16_t*>PyUnicode_DATA(text)
    cdef Py_ssize_t at, start, count, size = 0, length = str.__len__(text)
    cdef bytes room = PyBytes_FromStringAndSize(NULL, 3 * length)
    cdef uint8_t* out = room
    cdef uint16_t c, seen
    for start in range(0, length, 32):
        count, seen = min(32, length - start), 0
        for at in range(count):
            seen |= characters[start + at]
            out[size + at] = <uint8_t>characters[start + at]
        if seen < 0x80:
            size += count
            continue
        for c in characters[start : start + count]:
            if c < 0x80 or 0xD800 <= c <= 0xDFFF:
                out[size] = c if c < 0x80 else c'?'
                size += 1
            elif c < 0x800:
                out[size], out[size + 1] = 0xC0 | c >> 6, 0x80 | c & 0x3F
                size += 2
            else:
                out[size], out[size + 1] = 0xE0 | c >> 12, 0x80 | c >> 6 & 0x3F
                out[size + 2] = 0x80 | c & 0x3F
                size += 3
    return room[:size]
