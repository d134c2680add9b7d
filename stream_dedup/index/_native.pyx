"""The compiled core of the index and the matching.

This file has the layouts that all parts share. The parts are included at its end:

    _tables.pxi     a sketch's keys, and the tables and Bloom filters that hold them
    _search.pxi     finding a batch's candidates, and the prefilter
    _matching.pxi   the rule, as dedup/specification.py states it
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport floor
from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

import numpy as np

from stream_dedup.sketch._row cimport (
    ROW_SAMPLES_AT,
    Layout,
    estimate,
    first_scale,
    layout_of,
    row_fingerprint,
    row_guards_allow,
    row_scale,
    row_weight,
)

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil
    int popcount "__builtin_popcountll"(uint64_t) noexcept nogil


# Entries
# -------
# An entry of a segment is 64 bits: a 40-bit key, then a 24-bit offset, which is the document number
# less the segment's first. A key is passed around as an entry with offset zero, and is never zero.

cdef enum:
    OFFSET_BITS = 24
    BUCKET_DEPTH = 17  # only so many of a key's newest entries count; see the specification
    LINE_WORDS = 8  # in a cache line
    LOOKAHEAD = 24  # how many keys ahead to ask the CPU for a cache line

MOST_OFFSETS = 1 << OFFSET_BITS
LINE_BYTES = 8 * LINE_WORDS


cdef inline uint64_t key_of(uint64_t entry) noexcept nogil:
    return entry >> OFFSET_BITS << OFFSET_BITS


cdef inline uint64_t mix(uint64_t value) noexcept nogil:
    value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9ULL
    value = (value ^ (value >> 27)) * 0x94D049BB133111EBULL
    return value ^ (value >> 31)


cdef inline uint64_t range_of(uint64_t key, uint64_t count) noexcept nogil:
    """Which of `count` equal ranges the key is in."""
    return (key >> 32) * count >> 32


def ranges_of(const uint64_t[::1] keys, uint64_t count):
    ranges = np.empty(keys.shape[0], np.int64)
    cdef int64_t[::1] out = ranges
    cdef Py_ssize_t i
    for i in range(keys.shape[0]):
        out[i] = range_of(keys[i], count)
    return ranges


def new_lines(Py_ssize_t count):
    """Zeros that are aligned to cache lines, so that reading one line misses the cache once."""
    words = np.zeros((count + 1) * LINE_WORDS, np.uint64)
    start = -words.__array_interface__["data"][0] % LINE_BYTES // 8
    return words[start : start + count * LINE_WORDS].reshape(count, LINE_WORDS)


# Rows
# ----

cdef packed struct Row:
    # An original as it is stored. Its sketch follows.
    int64_t time  # the clock when it was indexed
    int64_t first_number  # renewal may index an original again, under a new document number
    uint64_t scope

SKETCH_OFFSET = sizeof(Row)


cdef inline const uint8_t* sketch_of(const Row* row) noexcept nogil:
    return <const uint8_t*> (row + 1)


# Blocks
# ------
# A block of originals is: their count (u32), their rows, where each one's name ends (u32), and the
# names. A name is the id in UTF-8. If the original has a source, the byte 0xFF, which UTF-8 never
# uses, and the source's hash (u64) follow. Format 1 is the same, without sources.

cdef enum:
    U32_BYTES = 4
    SOURCE_MARK = 0xFF
    SOURCE_BYTES = 9


def pack_blocks(
    const uint8_t[:, ::1] rows, list ids, const uint64_t[::1] sources, Py_ssize_t per_block
):
    """The last block may have fewer than `per_block`."""
    cdef Py_ssize_t first = 0, count = len(ids)
    blocks = []
    while first < count:
        blocks.append(pack_block(rows, ids, sources, first, min(per_block, count - first)))
        first += per_block
    return blocks


def unpack_blocks(list blocks, Py_ssize_t width):
    """All their rows, ids and sources. Raises ValueError if one is not a block."""
    counts = np.array([count_in_block(block, width) for block in blocks], np.int64)
    starts = np.repeat(counts.cumsum() - counts, counts)
    which = np.repeat(np.arange(len(blocks)), counts)
    return pick_from_blocks(blocks, width, which, np.arange(len(starts)) - starts)


def pick_from_blocks(
    list blocks, Py_ssize_t width, const int64_t[::1] which, const int64_t[::1] positions
):
    """The row, id and source at `positions[i]` of `blocks[which[i]]`, for each i."""
    rows, ids = np.empty((positions.shape[0], width), np.uint8), []
    sources = np.zeros(positions.shape[0], np.uint64)
    cdef uint8_t[:, ::1] rows_out = rows
    cdef uint64_t[::1] sources_out = sources
    cdef Py_ssize_t i, position, count, ends_at, names_at, start, end
    cdef const char* data
    cdef bytes block
    for i in range(positions.shape[0]):
        block, position = blocks[which[i]], positions[i]
        count, data = count_in_block(block, width), PyBytes_AS_STRING(block)
        if position >= count:
            raise ValueError("it holds too few originals")
        ends_at = U32_BYTES + count * width
        names_at = ends_at + count * U32_BYTES
        start = names_at + (u32_at(data + ends_at + (position - 1) * U32_BYTES) if position else 0)
        end = names_at + u32_at(data + ends_at + position * U32_BYTES)
        if not start <= end <= len(block):
            raise ValueError("an id lies outside it")
        if end - start >= SOURCE_BYTES and <uint8_t> data[end - SOURCE_BYTES] == SOURCE_MARK:
            end -= SOURCE_BYTES
            memcpy(&sources_out[i], data + end + 1, SOURCE_BYTES - 1)
        memcpy(&rows_out[i, 0], data + U32_BYTES + position * width, width)
        ids.append(data[start:end])
    return rows, ids, sources


cdef bytes pack_block(
    const uint8_t[:, ::1] rows,
    list ids,
    const uint64_t[::1] sources,
    Py_ssize_t first,
    uint32_t count,
):
    cdef Py_ssize_t i, name_bytes = 0, row_bytes = count * rows.shape[1]
    for i in range(first, first + count):
        name_bytes += len(<bytes?> ids[i]) + (SOURCE_BYTES if sources[i] else 0)
    if name_bytes >> 31:
        raise ValueError("ids must be shorter than 256MB")
    block = PyBytes_FromStringAndSize(NULL, U32_BYTES * (1 + count) + row_bytes + name_bytes)
    cdef char* out = PyBytes_AS_STRING(block)
    cdef char* ends = out + U32_BYTES + row_bytes
    cdef char* names = ends + U32_BYTES * count
    cdef uint32_t end = 0
    cdef bytes id
    memcpy(out, &count, U32_BYTES)
    memcpy(out + U32_BYTES, &rows[first, 0], row_bytes)
    for i in range(count):
        id = ids[first + i]
        memcpy(names + end, PyBytes_AS_STRING(id), len(id))
        end += len(id)
        if sources[first + i]:
            names[end] = <char> SOURCE_MARK
            memcpy(names + end + 1, &sources[first + i], SOURCE_BYTES - 1)
            end += SOURCE_BYTES
        memcpy(ends + U32_BYTES * i, &end, U32_BYTES)
    return block


cpdef Py_ssize_t count_in_block(bytes block, Py_ssize_t width) except -1:
    cdef Py_ssize_t count = u32_at(PyBytes_AS_STRING(block)) if len(block) >= U32_BYTES else 0
    if U32_BYTES + count * (width + U32_BYTES) > len(block):
        raise ValueError("it is cut short")
    return count


cdef inline Py_ssize_t u32_at(const char* place) noexcept:
    cdef uint32_t value
    memcpy(&value, place, U32_BYTES)
    return value


include "_tables.pxi"
include "_search.pxi"
include "_matching.pxi"
