"""A band table in memory: open addressing, with the newest entries of each key."""

cimport cython
from libc.stdint cimport uint64_t

import numpy as np

from stream_dedup.index._hashing cimport (
    BUCKET_LIMIT, LOOKAHEAD, PLACE_BITS, key_of, prefetch, spread
)

MOST_PLACES = 1 << PLACE_BITS


@cython.final
cdef class Table:
    """The caller sees to it that a slot stays free, since a search ends at one."""

    def __init__(self, Py_ssize_t size):
        self.slots = np.zeros(size, np.uint64)
        cdef uint64_t[::1] slots = self.slots
        self._slots = &slots[0]
        self._size = size

    def add(self, const uint64_t[::1] entries):
        """Inserts the entries that are not zero."""
        cdef Py_ssize_t i, count = entries.shape[0]
        with nogil:
            for i in range(count):
                if i + LOOKAHEAD < count:
                    self.expect(entries[i + LOOKAHEAD])
                if entries[i]:
                    self.insert(entries[i])

    cdef void expect(self, uint64_t key) noexcept nogil:
        prefetch(self._slots + spread(key, self._size))

    cdef void insert(self, uint64_t entry) noexcept nogil:
        # One entry over the limit is all it takes to know that a bucket is full.
        cdef uint64_t slot = spread(entry, self._size), oldest = 0
        cdef int held = 0
        while self._slots[slot]:
            if key_of(self._slots[slot]) == key_of(entry):
                if held == 0 or self._slots[slot] < self._slots[oldest]:
                    oldest = slot
                held += 1
                if held > BUCKET_LIMIT:
                    slot = oldest
                    break
            slot = slot + 1 if slot + 1 < self._size else 0
        self._slots[slot] = entry

    cdef int find(self, uint64_t key, uint64_t* places) noexcept nogil:
        """Writes up to BUCKET_LIMIT + 1 places, in no order, and returns how many."""
        cdef uint64_t slot = spread(key, self._size)
        cdef int found = 0
        while self._slots[slot] and found <= BUCKET_LIMIT:
            if key_of(self._slots[slot]) == key:
                places[found] = self._slots[slot] - key
                found += 1
            slot = slot + 1 if slot + 1 < self._size else 0
        return found
