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

    def drain(self):
        """The entries in order, in the table's own memory. It cannot be used afterwards.

        They are nearly in order already, so insertion is many times faster than a general sort.
        """
        cdef uint64_t* slots = self.lines.slots
        cdef uint64_t entry
        cdef Py_ssize_t i, count = 0
        wrapped = []  # spilled from the last line into the first: each would slow every step
        with nogil:
            for i in range(<Py_ssize_t> self.lines.count * LINE_WORDS):
                entry = slots[i]
                if entry and home_line(self.lines, entry) > slots + i:
                    with gil:
                        wrapped.append(entry)
                elif entry:
                    count = insert_in_order(slots, count, entry)
        for entry in wrapped:
            count = insert_in_order(slots, count, entry)
        return self.slots[:count]


cdef inline Py_ssize_t insert_in_order(
    uint64_t* entries, Py_ssize_t count, uint64_t entry
) noexcept nogil:
    cdef Py_ssize_t place = count
    while place and entries[place - 1] > entry:
        entries[place] = entries[place - 1]
        place -= 1
    entries[place] = entry
    return count + 1
