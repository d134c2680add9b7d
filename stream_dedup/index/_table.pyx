"""A band table in memory: open addressing by cache line, with the newest entries of each key."""

from libc.stdint cimport uint64_t

from stream_dedup.index._hashing cimport LINE_WORDS, LOOKAHEAD, PLACE_BITS, prefetch

from stream_dedup.index.lines import new_lines

MOST_PLACES = 1 << PLACE_BITS


cdef class Table:
    """Has more than `size` slots. The caller keeps one free, since a search ends there."""

    def __init__(self, Py_ssize_t size):
        self.slots = new_lines(size // LINE_WORDS + 1).reshape(-1)
        cdef uint64_t[::1] slots = self.slots
        self.lines = Lines(&slots[0], slots.shape[0] // LINE_WORDS)

    def add(self, const uint64_t[::1] entries):
        """Inserts the entries that are not zero."""
        cdef Py_ssize_t i, count = entries.shape[0]
        with nogil:
            for i in range(count):
                if i + LOOKAHEAD < count:
                    prefetch(home_line(self.lines, entries[i + LOOKAHEAD]))
                if entries[i]:
                    insert(self.lines, entries[i])
