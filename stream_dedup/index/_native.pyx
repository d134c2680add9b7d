"""The compiled core of the index and the matching.

This file has the layouts that all parts share. The parts are included at its end:

    _tables.pxi     a sketch's keys, and the tables and Bloom filters that hold them
    _search.pxi     finding a batch's candidates, and the prefilter
    _timeline.pxi   the clock, as each document of a batch finds it
    _matching.pxi   the rule, as tests/specification/rule.py states it

A batch may be one document, so what every batch passes through takes lists and works in an `Arena`.
To make a NumPy array and a view of it would take longer than to judge the document.
"""

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport floor
from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport llabs
from libc.string cimport memcmp, memcpy, memset

import numpy as np

from stream_dedup.errors import StateDamagedError
from stream_dedup.sketch.parts import DIFFERENCES, Part

from stream_dedup.sketch._row cimport *

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil
    int popcount "__builtin_popcountll"(uint64_t) noexcept nogil


@cython.final
@cython.no_gc
cdef class Arena:
    """Hands out memory, all of which is freed with it."""

    cdef list _pieces

    def __cinit__(self):
        self._pieces = []

    cdef void* take(self, Py_ssize_t size) except NULL:
        piece = PyBytes_FromStringAndSize(NULL, size)
        self._pieces.append(piece)
        return PyBytes_AS_STRING(piece)

    cdef void* zeros(self, Py_ssize_t size) except NULL:
        return memset(self.take(size), 0, size)

    cdef uint64_t* lines(self, Py_ssize_t count) except NULL:
        """As `new_lines`."""
        cdef char* start = <char*> self.zeros((count + 1) * 8 * LINE_WORDS)
        return <uint64_t*> (start + -<size_t> start % (8 * LINE_WORDS))


# Entries
# -------
# An entry of a segment is 64 bits: a 40-bit key, then a 24-bit offset, which is the document number
# less the segment's first. A key is passed around as an entry with offset zero, and is never zero.

cdef enum:
    OFFSET_BITS = 24
    BUCKET_DEPTH = 17  # only so many of a key's newest entries count; see the specification
    LINE_WORDS = 8  # in a cache line
    LOOKAHEAD = 40  # how many keys ahead to ask the CPU for a cache line
    MOST_MOVES = 8  # for each word, before `sort_hashed` leaves the work to NumPy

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


def sort_hashed(const uint64_t[::1] words):
    """Sorts evenly spread words by counting. On some CPUs NumPy takes five times as long."""
    cdef Py_ssize_t i, count = words.shape[0], moves = 0
    cdef uint64_t highest = 0
    cdef int shift = 0
    for i in range(count):
        highest = max(highest, words[i])
    while shift < 63 and highest >> shift > 2 * <uint64_t> count:
        shift += 1
    result = np.empty(count, np.uint64)
    cdef uint64_t[::1] out = result
    cdef uint32_t[::1] starts = np.zeros((highest >> shift) + 2, np.uint32)
    with nogil:
        for i in range(count):
            starts[(words[i] >> shift) + 1] += 1
        for i in range(1, starts.shape[0]):
            starts[i] += starts[i - 1]
        for i in range(count):
            out[starts[words[i] >> shift]] = words[i]
            starts[words[i] >> shift] += 1
        for i in range(count):
            moves += insert_in_order(&out[0], i, out[i])
            if moves > MOST_MOVES * count:
                break
    return result if moves <= MOST_MOVES * count else np.sort(words)


cdef inline Py_ssize_t insert_in_order(
    uint64_t* entries, Py_ssize_t count, uint64_t entry
) noexcept nogil:
    """Says how many of the `count` sorted entries it had to move."""
    cdef Py_ssize_t place = count
    while place and entries[place - 1] > entry:
        entries[place] = entries[place - 1]
        place -= 1
    entries[place] = entry
    return count - place


def new_lines(Py_ssize_t count):
    """Zeros that are aligned to cache lines, so that reading one line misses the cache once."""
    words = np.zeros((count + 1) * LINE_WORDS, np.uint64)
    start = -words.__array_interface__["data"][0] % LINE_BYTES // 8
    return words[start : start + count * LINE_WORDS].reshape(count, LINE_WORDS)


# Originals
# ---------

cdef packed struct Row:
    # The part of a stored original that has a fixed width. Its sketch follows.
    int64_t stamp  # the clock when it was indexed, and its own time unless it has that part
    int64_t first_number  # renewal may index an original again, under a new document number
    uint64_t scope

SKETCH_OFFSET = sizeof(Row)

# The kinds of entry. The two kinds of version have no band keys.
cpdef enum Kind:
    ORIGINAL  # its data, if any, is a cluster that it inherited (u64)
    ORPHAN  # the sketch of a replaced or deleted original; its data is the cluster
    VERSION  # an id's last version; dedup/versions.py defines its data
    TOMBSTONE  # the same, if that version was a delete
    REPLACED  # an original that the next entry outranked; its cluster, and their similarity (f64)

# An orphan's id is this byte and its cluster, and a version's this byte and the document's id.
# UTF-8 uses neither.
ORPHAN_PREFIX, VERSION_PREFIX = b"\xf8", b"\xf9"


@cython.final
@cython.no_gc
cdef class Original:
    """An entry as it is stored. Under upsert, some are of other kinds than ORIGINAL."""

    cdef readonly int64_t stamp, first_number  # with `scope`, its Row
    cdef readonly uint64_t scope
    cdef bytes fixed  # its sketch, without the parts
    cdef readonly bytes parts  # those that follow its sketch
    cdef Parts parsed  # where each of those lies
    cdef readonly int64_t time  # its own
    cdef readonly bytes id
    cdef readonly uint64_t source  # a hash, or zero for none
    cdef public bytes extra  # empty, or its kind and then that kind's data

    @property
    def kind(self):
        return kind_of(self)

    @property
    def cluster(self):
        return f"{cluster_of(self):016x}"

    @property
    def sketch(self):
        return self.fixed + self.parts

    def indexed_at(self, int64_t stamp, int64_t time):
        """A copy to be appended again, with this as its own time."""
        cdef Row row = Row(stamp, self.first_number, self.scope)
        parts = with_time(self.parts, time, stamp)
        return new_original(row, self.fixed, parts, self.id, self.source, self.extra)


cdef Original new_original(
    Row row, bytes fixed, bytes parts, bytes id, uint64_t source, bytes extra
):
    cdef Original new = Original.__new__(Original)
    new.stamp, new.first_number, new.scope = row.stamp, row.first_number, row.scope
    new.fixed, new.parts, new.id, new.source, new.extra = fixed, parts, id, source, extra
    new.parsed, new.time = parts_in(parts), row.stamp
    if new.parsed.time:
        memcpy(&new.time, new.parsed.time, sizeof(new.time))
    return new


def blank_entry(bytes id, Py_ssize_t sketch_bytes):
    """Its row is zeros."""
    return new_original(Row(0, 0, 0), bytes(sketch_bytes), b"", id, 0, b"")


cdef bytes TIME_MARK = bytes([Part.TIME])


cdef bytes with_time(bytes parts, int64_t time, int64_t stamp):
    """An entry's parts with this as its own time, which is left out if it is the stamp."""
    cdef const uint8_t* earlier = <const uint8_t*> parts_in(parts).time
    cdef Py_ssize_t at
    if earlier:
        at = earlier - <const uint8_t*> parts
        parts = parts[: at - 1] + parts[at + sizeof(time) :]
    return parts if time == stamp else parts + (TIME_MARK + (<char*> &time)[: sizeof(time)])


cdef inline int kind_of(Original entry) noexcept:
    return <uint8_t> PyBytes_AS_STRING(entry.extra)[0]  # empty bytes end in a zero too


def count_scales(list originals, dict counts):
    """Adds each of the kind ORIGINAL to the count of its first scale."""
    cdef Original original
    for original in originals:
        if kind_of(original) == ORIGINAL:
            scale = row_scale(original.fixed)
            counts[scale] = counts.get(scale, 0) + 1


def count_kinds(entries, dict counts, int change):
    """Adds `change` to the count of each one's kind, unless that is ORIGINAL."""
    cdef Original entry
    for entry in entries:
        if kind := kind_of(entry):
            counts[kind] = counts.get(kind, 0) + change


# Blocks
# ------
# A block of originals is: their count (u32), their rows, where each one's name ends (u32), and the
# names. A name is the id in UTF-8. If the original has a source, the byte 0xFF, which UTF-8 never
# uses, and the source's hash (u64) follow. The parts of its row (see sketch/parts.py) come before
# the id. If it has `extra` bytes, the name starts with 0xFD, their length (u32) and them. Format 2
# has no parts or extra bytes, and format 1 no sources either.

cdef enum:
    U32_BYTES = 4
    SOURCE_MARK = 0xFF
    SOURCE_BYTES = 9
    EXTRA_MARK = 0xFD


def pack_block(list originals):
    cdef uint32_t end = 0, size, count = len(originals)
    cdef Py_ssize_t row_bytes = 0, name_bytes = 0
    cdef Original each
    for each in originals:
        row_bytes += sizeof(Row) + len(each.fixed)
        name_bytes += len(each.id) + (SOURCE_BYTES if each.source else 0)
        name_bytes += len(each.parts)
        name_bytes += 1 + U32_BYTES + len(each.extra) if each.extra else 0
    if name_bytes >> 31:
        raise ValueError("ids must be shorter than 256MB")
    block = PyBytes_FromStringAndSize(NULL, U32_BYTES * (1 + count) + row_bytes + name_bytes)
    cdef char* rows = PyBytes_AS_STRING(block) + U32_BYTES
    cdef char* ends = rows + row_bytes
    cdef char* names = ends + U32_BYTES * count
    memcpy(PyBytes_AS_STRING(block), &count, U32_BYTES)
    for each in originals:
        (<Row*> rows)[0] = Row(each.stamp, each.first_number, each.scope)
        memcpy(rows + sizeof(Row), PyBytes_AS_STRING(each.fixed), len(each.fixed))
        rows += sizeof(Row) + len(each.fixed)
        if each.extra:
            names[end], size = <char> EXTRA_MARK, len(each.extra)
            memcpy(names + end + 1, &size, U32_BYTES)
            memcpy(names + end + 1 + U32_BYTES, PyBytes_AS_STRING(each.extra), size)
            end += 1 + U32_BYTES + size
        memcpy(names + end, PyBytes_AS_STRING(each.parts), len(each.parts))
        end += len(each.parts)
        memcpy(names + end, PyBytes_AS_STRING(each.id), len(each.id))
        end += len(each.id)
        if each.source:
            names[end] = <char> SOURCE_MARK
            memcpy(names + end + 1, &each.source, SOURCE_BYTES - 1)
            end += SOURCE_BYTES
        memcpy(ends, &end, U32_BYTES)
        ends += U32_BYTES
    return block


def unpack_block(bytes block, Py_ssize_t width):
    """`width` is that of a row. Raises ValueError if it is not a block."""
    return [original_in_block(block, width, at) for at in range(count_in_block(block, width))]


cpdef Original original_in_block(bytes block, Py_ssize_t width, Py_ssize_t position):
    cdef Py_ssize_t count = count_in_block(block, width)
    if position >= count:
        raise ValueError("it holds too few originals")
    cdef const char* data = PyBytes_AS_STRING(block)
    cdef const char* ends = data + U32_BYTES + count * width
    cdef Py_ssize_t names_at = ends - data + count * U32_BYTES
    cdef const char* own_end = ends + position * U32_BYTES
    cdef Py_ssize_t start = names_at + (u32_at(own_end - U32_BYTES) if position else 0)
    cdef Py_ssize_t end = names_at + u32_at(own_end)
    cdef uint64_t source = 0
    if not start <= end <= len(block):
        raise ValueError("an id lies outside it")
    cdef Py_ssize_t size
    cdef Parts found
    extra = b""
    if end - start > U32_BYTES and <uint8_t> data[start] == EXTRA_MARK:
        size = u32_at(data + start + 1)
        start += 1 + U32_BYTES
        if size > end - start or (size and <uint8_t> data[start] > REPLACED):
            raise ValueError("an entry is of no known kind")
        extra = data[start : start + size]
        start += size
    size = read_parts(<const uint8_t*> data + start, end - start, &found)
    parts = data[start : start + size]
    start += size
    if end - start >= SOURCE_BYTES and <uint8_t> data[end - SOURCE_BYTES] == SOURCE_MARK:
        end -= SOURCE_BYTES
        memcpy(&source, data + end + 1, SOURCE_BYTES - 1)
    cdef const char* row = data + U32_BYTES + position * width
    fixed = row[sizeof(Row) : width]
    return new_original((<Row*> row)[0], fixed, parts, data[start:end], source, extra)


cdef Py_ssize_t count_in_block(bytes block, Py_ssize_t width) except -1:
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
include "_timeline.pxi"
include "_matching.pxi"
