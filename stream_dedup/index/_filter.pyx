"""A Bloom filter that keeps all the bits of a key in one cache line, one in each word.

A key's line is its share of the key range, so joining neighbouring lines gives the filter of
half the size, and a run of lines can be read from disk alone.
"""

from libc.stdint cimport int64_t, uint64_t

import numpy as np

from stream_dedup.index._hashing cimport LINE_WORDS, LOOKAHEAD, key_of, mix, prefetch, spread


def fill(const uint64_t[::1] entries, uint64_t[:, ::1] lines, uint64_t total, uint64_t first):
    """`lines` is the part from line `first` of a filter of `total` lines."""
    cdef Py_ssize_t i, word
    cdef uint64_t bits, place
    cdef uint64_t* line
    with nogil:
        for i in range(entries.shape[0]):
            place = spread(entries[i], total) - first
            if place >= <uint64_t> lines.shape[0]:
                raise ValueError("the entries of a band table are out of order")
            line = &lines[place, 0]
            bits = mix(key_of(entries[i]))
            for word in range(LINE_WORDS):
                line[word] |= 1ULL << (bits >> 6 * word & 63)


def passing(
    const uint64_t[::1] keys, const uint64_t[:, ::1] lines, uint64_t total, uint64_t first
):
    """The positions of the keys that may be present. `lines` must cover every key."""
    positions = np.empty(keys.shape[0], np.int64)
    cdef int64_t[::1] out = positions
    cdef Py_ssize_t i, word, passed = 0, count = keys.shape[0]
    cdef uint64_t bits, present
    cdef const uint64_t* line
    with nogil:
        for i in range(count):
            if i + LOOKAHEAD < count:
                prefetch(&lines[spread(keys[i + LOOKAHEAD], total) - first, 0])
            line = &lines[spread(keys[i], total) - first, 0]
            bits = mix(keys[i])
            present = 1
            for word in range(LINE_WORDS):
                present &= line[word] >> (bits >> 6 * word & 63)
            out[passed] = i
            passed += present
    return positions[:passed]
