"""A block: a count (u32), that many rows, where each id ends (u32), then the ids in UTF-8."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memcpy

import numpy as np

cdef enum:
    NUMBER_BYTES = 4


def pack(const uint8_t[:, ::1] rows, list ids, Py_ssize_t each):
    """Store of `each` originals. The last may have fewer."""
    cdef Py_ssize_t first = 0, count = len(ids)
    blocks = []
    while first < count:
        blocks.append(pack_one(rows, ids, first, min(each, count - first)))
        first += each
    return blocks


def unpack(list blocks, Py_ssize_t width):
    """All the rows and ids of these blocks. Raises ValueError if one is not a block."""
    counts = np.array([count_of(block, width) for block in blocks], np.int64)
    starts = np.repeat(counts.cumsum() - counts, counts)
    numbers = np.repeat(np.arange(len(blocks)), counts)
    return pick(blocks, width, numbers, np.arange(len(starts)) - starts)


def pick(list blocks, Py_ssize_t width, const int64_t[::1] numbers, const int64_t[::1] places):
    """The row and id at each place of the block with each number."""
    rows, ids = np.empty((places.shape[0], width), np.uint8), []
    cdef uint8_t[:, ::1] out = rows
    cdef Py_ssize_t i, place, count, ends_at, ids_at, start, end
    cdef bytes block
    for i in range(places.shape[0]):
        block, place = blocks[numbers[i]], places[i]
        count = count_of(block, width)
        if place >= count:
            raise ValueError("it holds too few originals")
        ends_at = NUMBER_BYTES + count * width
        ids_at = ends_at + count * NUMBER_BYTES
        start = ids_at + (number_at(block, ends_at + (place - 1) * NUMBER_BYTES) if place else 0)
        end = ids_at + number_at(block, ends_at + place * NUMBER_BYTES)
        if not start <= end <= len(block):
            raise ValueError("an id lies outside it")
        memcpy(&out[i, 0], PyBytes_AS_STRING(block) + NUMBER_BYTES + place * width, width)
        ids.append(block[start:end])
    return rows, ids


cdef bytes pack_one(const uint8_t[:, ::1] rows, list ids, Py_ssize_t first, uint32_t count):
    cdef Py_ssize_t i, id_bytes = 0, row_bytes = count * rows.shape[1]
    for i in range(first, first + count):
        id_bytes += len(<bytes?> ids[i])
    if id_bytes >> 31:
        raise ValueError("ids must be shorter than 256MB")
    block = PyBytes_FromStringAndSize(NULL, NUMBER_BYTES * (1 + count) + row_bytes + id_bytes)
    cdef char* out = PyBytes_AS_STRING(block)
    cdef char* ends = out + NUMBER_BYTES + row_bytes
    cdef char* text = ends + NUMBER_BYTES * count
    cdef uint32_t end = 0
    cdef bytes id
    memcpy(out, &count, NUMBER_BYTES)
    memcpy(out + NUMBER_BYTES, &rows[first, 0], row_bytes)
    for i in range(count):
        id = ids[first + i]
        memcpy(text + end, PyBytes_AS_STRING(id), len(id))
        end += len(id)
        memcpy(ends + NUMBER_BYTES * i, &end, NUMBER_BYTES)
    return block


cdef Py_ssize_t count_of(bytes block, Py_ssize_t width) except -1:
    if len(block) >= NUMBER_BYTES:
        if NUMBER_BYTES + number_at(block, 0) * (width + NUMBER_BYTES) <= len(block):
            return number_at(block, 0)
    raise ValueError("it is cut short")


cdef inline Py_ssize_t number_at(bytes block, Py_ssize_t offset) noexcept:
    cdef uint32_t number
    memcpy(&number, PyBytes_AS_STRING(block) + offset, NUMBER_BYTES)
    return number
