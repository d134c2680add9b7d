"""The rule, applied to a batch one document after another."""

cimport cython
from libc.math cimport floor
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

import numpy as np

from stream_dedup.index._hashing cimport BUCKET_LIMIT, mix
from stream_dedup.index._keys cimport Keys
from stream_dedup.index._original cimport Original, sketch_of
from stream_dedup.index._prefilter cimport Prefilter
from stream_dedup.index._search cimport Search, is_full
from stream_dedup.index._table cimport Table, find, insert
from stream_dedup.sketch._row cimport estimate, row_fingerprint, row_weight

cdef enum:
    NO_MATCH = -1
    NO_FEATURES = -2

ORIGINAL, EMPTY = NO_MATCH, NO_FEATURES


cdef struct Best:
    Py_ssize_t member
    double similarity
    int close  # how many originals came near the threshold
    bint crowded


@cython.final
cdef class Matcher:
    """Works on a pool of originals: the candidates read from disk, then those the batch adds.

    After `judge`, `matches` has for each document a member of the pool, ORIGINAL or EMPTY,
    and `sources` has for each added member the document that added it.
    """

    cdef readonly object pool, seen, matches, similarities, clusters, sources
    cdef readonly Py_ssize_t size, crowded

    cdef Keys _keys
    cdef Prefilter _prefilter
    cdef Search _search
    cdef Table _added
    cdef const int64_t[::1] _numbers
    cdef const double[::1] _required
    cdef double _close
    cdef int64_t[::1] _close_arrivals
    cdef uint8_t[:, ::1] _pool
    cdef int64_t[::1] _seen
    cdef int32_t[::1] _last_verified_for
    cdef uint64_t[::1] _own_keys

    def __init__(self, Keys keys, Prefilter prefilter, Search search, numbers, rows, seen, margin):
        cdef Py_ssize_t count = len(search.horizons), room = len(numbers) + count
        self._keys, self._prefilter, self._search = keys, prefilter, search
        self._numbers = np.array(numbers, np.int64)
        self._required, self._close = margin.required, margin.close
        self._close_arrivals = np.empty(len(margin.required) - 1, np.int64)
        self._added = Table(2 * count * keys.per_original)
        self._own_keys = np.empty(keys.per_original, np.uint64)
        self._last_verified_for = np.full(room, -1, np.int32)
        self._pool = self.pool = np.empty((room, rows.shape[1]), np.uint8)
        self._seen = self.seen = np.empty(room, np.int64)
        self.size = len(numbers)
        self.pool[: self.size], self.seen[: self.size] = rows, seen
        self.matches, self.sources = np.empty((2, count), np.int64)
        self.similarities, self.clusters = np.empty(count), np.zeros(count, np.uint64)

    def judge(
        self, const uint8_t[:, ::1] sketches, const uint64_t[::1] scopes, ticks, int64_t end
    ):
        """`end` is the number that the first added original gets."""
        cdef const int64_t[::1] now = ticks.now, match_cutoffs = ticks.match_cutoffs
        cdef const int64_t[::1] index_cutoffs = ticks.index_cutoffs
        cdef int64_t reenter_after = ticks.reenter_after
        cdef int64_t[::1] matches = self.matches, sources = self.sources
        cdef double[::1] similarities = self.similarities
        cdef uint64_t[::1] clusters = self.clusters
        cdef Py_ssize_t i, added
        cdef const uint8_t* sketch
        cdef const Original* original
        cdef Best best
        with nogil:
            for i in range(sketches.shape[0]):
                sketch, added = &sketches[i, 0], self.size - self._numbers.shape[0]
                if not row_weight(sketch) > 0:
                    matches[i] = NO_FEATURES
                    continue
                best = self._best(i, sketch, scopes[i], index_cutoffs[i], match_cutoffs[i])
                self.crowded += best.crowded
                matches[i], similarities[i] = best.member, best.similarity
                sources[added] = i
                if best.member == NO_MATCH:
                    self._add(sketch, scopes[i], end + added, now[i])
                else:
                    original = self._member(best.member)
                    sketch = sketch_of(original)
                    if reenter_after and now[i] - original.time >= reenter_after:
                        self._add(sketch, original.scope, original.arrival, now[i])
                    elif reenter_after:
                        self._seen[best.member] = now[i]
                clusters[i] = mix(row_fingerprint(sketch) + mix(scopes[i]))

    cdef Best _best(
        self,
        Py_ssize_t i,
        const uint8_t* sketch,
        uint64_t scope,
        int64_t index_cutoff,
        int64_t match_cutoff,
    ) noexcept nogil:
        cdef Best best = Best(NO_MATCH, 0, 0, False)
        cdef Py_ssize_t members[2 * (BUCKET_LIMIT + 1)]
        cdef Py_ssize_t probe, k, member
        cdef int count
        for probe in range(self._search.starts[i], self._search.starts[i + 1]):
            count = self._bucket(probe, index_cutoff, members)
            best.crowded |= count < 0
            for k in range(count):
                member = members[k]
                if self._last_verified_for[member] != i:
                    self._last_verified_for[member] = i
                    if self._seen[member] > match_cutoff and self._member(member).scope == scope:
                        self._verify(sketch, member, &best)
        if best.similarity < self._required[best.close]:
            best.member = NO_MATCH
        return best

    cdef inline int _bucket(
        self, Py_ssize_t probe, int64_t cutoff, Py_ssize_t* members
    ) noexcept nogil:
        """Writes the live members that share the probe's key. Returns how many, or -1 if full."""
        cdef uint64_t* slots[BUCKET_LIMIT + 1]
        cdef uint64_t key = self._search.probe_keys[probe]
        cdef int k, count = 0
        cdef Py_ssize_t link
        for k in range(find(self._added.lines, key, slots)):
            members[count] = slots[k][0] - key
            count += self._member(members[count]).time > cutoff
        if is_full(self._search, probe, count):
            return -1
        link = self._search.last_found[probe] if self._search.counts[probe] else -1
        while link >= 0:
            members[count] = self._member_numbered(self._search.numbers[link])
            count += 1
            link = self._search.found_before[link]
        return count

    cdef void _verify(self, const uint8_t* sketch, Py_ssize_t member, Best* best) noexcept nogil:
        cdef const Original* original = self._member(member)
        cdef double a = row_weight(sketch), b = row_weight(sketch_of(original))
        cdef double similarity = estimate(&self._keys.layout, sketch, sketch_of(original))
        cdef int64_t rival
        # Rounded before it is compared, so that what is reported is what was judged.
        similarity = floor(similarity * 1e4 + 0.5) / 1e4
        # Whatever the samples say, similarity is at most the ratio of the weights.
        if min(a, b) / max(a, b) + 1e-9 < self._keys.threshold:
            similarity = min(similarity, min(a, b) / max(a, b))
        if similarity < self._close or self._prefilter.rules_out(sketch, sketch_of(original)):
            return
        self._count_close(original.arrival, best)
        if similarity < self._keys.threshold or similarity < best.similarity:
            return
        if similarity == best.similarity:
            # The older wins. Of two entries of one renewed original, the newer does.
            rival = self._member(best.member).arrival
            if original.arrival > rival or (original.arrival == rival and member < best.member):
                return
        best.member, best.similarity = member, similarity

    cdef void _count_close(self, int64_t arrival, Best* best) noexcept nogil:
        """Counts a renewed original once, however many entries it has."""
        cdef int k
        for k in range(best.close):
            if self._close_arrivals[k] == arrival:
                return
        if best.close < self._close_arrivals.shape[0]:
            self._close_arrivals[best.close] = arrival
            best.close += 1

    cdef void _add(
        self, const uint8_t* sketch, uint64_t scope, int64_t arrival, int64_t now
    ) noexcept nogil:
        cdef Original* original = self._member(self.size)
        cdef int k
        original.time, original.arrival, original.scope = now, arrival, scope
        memcpy(original + 1, sketch, self._keys.layout.row_bytes)
        self._seen[self.size] = now
        for k in range(self._keys.to_insert(sketch, scope, &self._own_keys[0])):
            insert(self._added.lines, self._own_keys[k] | self.size)
        self.size += 1

    cdef inline Original* _member(self, Py_ssize_t member) noexcept nogil:
        return <Original*> &self._pool[member, 0]

    cdef Py_ssize_t _member_numbered(self, int64_t number) noexcept nogil:
        cdef Py_ssize_t low = 0, high = self._numbers.shape[0] - 1, middle
        while low < high:
            middle = (low + high) // 2
            if self._numbers[middle] < number:
                low = middle + 1
            else:
                high = middle
        return low
