"""Encodes markup, which is nearly all ASCII. `str.encode` goes a character at a time."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.unicode cimport PyUnicode_DATA, PyUnicode_KIND
from libc.stdint cimport uint8_t, uint16_t, uint32_t

ctypedef fused Character:
    uint8_t
    uint16_t
    uint32_t

cdef enum:
    RUN = 32


def utf8(text):
    """The same as `text.encode(errors="replace")`."""
    cdef Py_ssize_t length = str.__len__(text), width = PyUnicode_KIND(text)
    cdef bytes room = PyBytes_FromStringAndSize(NULL, length * (width + 1))
    cdef uint8_t* out = room
    if width == 1:
        return room[: encode[uint8_t](<uint8_t*>PyUnicode_DATA(text), length, out)]
    if width == 2:
        return room[: encode[uint16_t](<uint16_t*>PyUnicode_DATA(text), length, out)]
    return room[: encode[uint32_t](<uint32_t*>PyUnicode_DATA(text), length, out)]


cdef Py_ssize_t encode(const Character* text, Py_ssize_t length, uint8_t* out) noexcept:
    cdef Py_ssize_t at, start = 0, size = 0, count
    cdef Character seen
    while start < length:
        count, seen = min(RUN, length - start), 0
        for at in range(count):
            seen |= text[start + at]
            out[size + at] = <uint8_t>text[start + at]
        if seen < 0x80:
            size += count
        else:
            for at in range(count):
                size += put(text[start + at], out + size)
        start += count
    return size


cdef inline int put(uint32_t c, uint8_t* out) noexcept:
    if c < 0x80 or 0xD800 <= c <= 0xDFFF:
        out[0] = c if c < 0x80 else c'?'
        return 1
    cdef int at, size = 2 + (c >= 0x800) + (c >= 0x10000)
    out[0] = <uint8_t>(0xF00 >> size | c >> 6 * (size - 1))
    for at in range(1, size):
        out[at] = 0x80 | c >> 6 * (size - 1 - at) & 0x3F
    return size
