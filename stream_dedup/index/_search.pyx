"""A batch's probes, and the live originals that each has found so far."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

import numpy as np

from stream_dedup.index._hashing cimport BUCKET_LIMIT, LOOKAHEAD, key_of, prefetch
from stream_dedup.index._keys cimport Keys
from stream_dedup.index._prefilter cimport SIGNATURE_WORDS, Prefilter, Signature
from stream_dedup.index._table cimport Table, find, home_line


@cython.final
cdef class Search:
    """A probe stops collecting once its bucket is known to be full.

    Whether it is full depends only on how many live originals share the key, so the outcome
    is the same however they are spread over segments.
    """

    def __init__(
        self, Keys keys, const uint8_t[:, ::1] sketches, const uint64_t[::1] scopes, horizons
    ):
        cdef Py_ssize_t i, probe, count = sketches.shape[0], probes = 0
        self._sketches, self._scales = sketches, keys.layout.scales
        self._horizons = self.horizons = horizons
        self.probe_keys = all_keys = np.empty(count * keys.most_per_search, np.uint64)
        self.documents = np.empty(count * keys.most_per_search, np.int32)
        self.starts = np.zeros(count + 1, np.int32)
        with nogil:
            for i in range(count):
                probes += keys.to_search(&sketches[i, 0], scopes[i], &self.probe_keys[probes])
                self.starts[i + 1] = probes
                for probe in range(self.starts[i], probes):
                    self.documents[probe] = i
        self.keys = all_keys[:probes]
        self.counts = np.zeros(probes, np.uint8)
        self.last_found = np.empty(probes, np.int32)
        self.numbers = np.empty(probes + BUCKET_LIMIT + 1, np.int64)
        self.found_before = np.empty(probes + BUCKET_LIMIT + 1, np.int32)

    def in_table(self, Table table, int64_t first):
        """Looks in a segment in memory whose first original has the number `first`."""
        cdef uint64_t* slots[BUCKET_LIMIT + 1]
        cdef Py_ssize_t probe, k, found, probes = self.counts.shape[0]
        with nogil:
            for probe in range(probes):
                if probe + LOOKAHEAD < probes:
                    prefetch(home_line(table.lines, self.probe_keys[probe + LOOKAHEAD]))
                found = find(table.lines, self.probe_keys[probe], slots)
                if found:
                    self._make_room()
                for k in range(found):
                    self._note(probe, first + (slots[k][0] - self.probe_keys[probe]))

    def in_sorted(self, const int64_t[::1] probes, const uint64_t[::1] entries, int64_t first):
        """Looks for some of the probes in sorted blocks of a sealed segment."""
        cdef Py_ssize_t i, low, high, middle
        cdef uint64_t key
        with nogil:
            for i in range(probes.shape[0]):
                key, low, high = self.probe_keys[probes[i]], 0, entries.shape[0]
                while low < high:
                    middle = (low + high) // 2
                    if entries[middle] < key:
                        low = middle + 1
                    else:
                        high = middle
                self._make_room()
                while low < entries.shape[0] and key_of(entries[low]) == key:
                    self._note(probes[i], first + (entries[low] - key))
                    low += 1

    def still_open(self, probes):
        """Those of the probes that are still collecting."""
        return probes[np.asarray(self.counts)[probes] <= BUCKET_LIMIT]

    def candidates(self, Prefilter prefilter):
        """The numbers of the originals to verify, ascending. Forgets the other finds."""
        numbers = np.empty(self.finds, np.int64)
        cdef int64_t[::1] out = numbers
        cdef uint64_t[::1] words = np.empty(self._scales * SIGNATURE_WORDS, np.uint64)
        cdef Signature* signatures = <Signature*> &words[0]
        cdef const uint8_t* sketch = NULL
        cdef int32_t* link
        cdef Py_ssize_t probe, count = 0
        with nogil:
            for probe in range(self.counts.shape[0]):
                if not self.counts[probe] or is_full(self, probe, 0):
                    continue
                if sketch != &self._sketches[self.documents[probe], 0]:
                    sketch = &self._sketches[self.documents[probe], 0]
                    prefilter.sign(sketch, signatures)
                link = &self.last_found[probe]
                while link[0] >= 0:
                    if prefilter.rules_out_number(sketch, signatures, self.numbers[link[0]]):
                        link[0] = self.found_before[link[0]]
                    else:
                        out[count] = self.numbers[link[0]]
                        count += 1
                        link = &self.found_before[link[0]]
        return sorted(set(numbers[:count].tolist()))

    cdef int _make_room(self) except -1 nogil:
        """Room for all that one probe can find."""
        if self.finds + BUCKET_LIMIT + 1 > self.numbers.shape[0]:
            with gil:
                self.numbers = np.resize(self.numbers, 2 * self.numbers.shape[0])
                self.found_before = np.resize(self.found_before, self.numbers.shape[0])
        return 0

    cdef void _note(self, Py_ssize_t probe, int64_t number) noexcept nogil:
        if number >= self._horizons[self.documents[probe]] and self.counts[probe] <= BUCKET_LIMIT:
            self.numbers[self.finds] = number
            self.found_before[self.finds] = self.last_found[probe] if self.counts[probe] else -1
            self.last_found[probe] = self.finds
            self.counts[probe] += 1
            self.finds += 1
