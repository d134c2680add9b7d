# The rule, applied to a batch one document after another. Read dedup/specification.py first: it
# says the same in plain Python, and its methods have the names that are used here.

cdef enum:
    NONE = -1
    NO_FEATURES = -2
    MOST_CLOSE = 16

ORIGINAL, EMPTY = NONE, NO_FEATURES


cdef struct Margin:
    double close
    double required[MOST_CLOSE + 1]  # by the number of close originals; the first is the threshold


cdef struct Best:
    Py_ssize_t row
    double score
    int close
    int64_t close_originals[MOST_CLOSE]  # their first numbers


cdef struct Document:
    Py_ssize_t position
    const uint8_t* sketch
    uint64_t scope, source
    int64_t now, match_cutoff, index_cutoff


@cython.final
cdef class Matcher:
    """Judges one batch. It changes nothing in the index, and leaves its findings in arrays.

    It works on a table of originals: first the candidates that were read, then those that the batch
    adds. For each of the `size` rows there is:

        rows, sources   the original itself
        names           whose id it has, counting the candidates and then the documents
        last_seen       the clock at its latest match, or when it was indexed
        deleted         whether an upsert replaced it

    And for each document:

        matches         the row that it duplicates, ORIGINAL or EMPTY
        similarities    to that row
        shares          how much of it lies in that row, if that made the match; else zero
        clusters
    """

    cdef readonly object rows, sources, names, last_seen, deleted
    cdef readonly object matches, similarities, shares, clusters
    cdef readonly Py_ssize_t size, crowded

    cdef Keys _keys
    cdef Prefilter _prefilter
    cdef Search _search
    cdef BandTable _added
    cdef const int64_t[::1] _numbers
    cdef uint8_t[:, ::1] _rows
    cdef uint8_t[::1] _deleted
    cdef uint64_t[::1] _sources, _new_keys
    cdef int64_t[::1] _names, _last_seen, _last_compared_with
    cdef Margin _margin, _contained_margin
    cdef double _contained
    cdef int64_t _end, _reindex_after
    # With upsert, equal ids are one group, and each group's rows are chained from the newest.
    cdef bint _upsert
    cdef const int64_t[::1] _groups  # by name
    cdef int64_t[::1] _newest_in_group, _older_in_group

    def __init__(self, index, Search search, numbers, candidates, last_seen, rule, margins):
        cdef Py_ssize_t count = len(search.first_live), room = len(numbers) + count
        self._keys, self._prefilter, self._search = index.keys, index.prefilter, search
        self._end, self._reindex_after = index.manifest.end, rule.reindex_after
        self._margin, self._contained_margin = as_margin(margins[0]), as_margin(margins[1])
        self._contained = rule.contained or 0
        self._added = BandTable(2 * count * self._keys.per_original)
        self._new_keys = np.empty(self._keys.per_original, np.uint64)
        self._numbers = np.array(numbers, np.int64)
        self._last_compared_with = np.full(room, NONE, np.int64)

        self.size = len(numbers)
        self._rows = self.rows = np.empty((room, candidates.rows.shape[1]), np.uint8)
        self._sources = self.sources = np.empty(room, np.uint64)
        self._names = self.names = np.arange(room)
        self._last_seen = self.last_seen = np.empty(room, np.int64)
        self._deleted = self.deleted = np.zeros(room, np.uint8)
        if self.size:
            self.rows[: self.size], self.sources[: self.size] = candidates.rows, candidates.sources
            self.last_seen[: self.size] = last_seen

        self.matches, self.clusters = np.empty(count, np.int64), np.zeros(count, np.uint64)
        self.similarities, self.shares = np.zeros(count), np.zeros(count)

    def upsert_by(self, const int64_t[::1] groups):
        """Turns upsert on. `groups` has, for each name, the lowest name with the same id."""
        cdef Py_ssize_t row
        self._upsert, self._groups = True, groups
        self._newest_in_group, self._older_in_group = np.full((2, groups.shape[0]), NONE, np.int64)
        for row in range(self.size):
            self._join_group(row)

    def judge(self, columns, timeline, bint remember):
        """Without `remember`, each document is judged as if it were the only one."""
        cdef const uint8_t[:, ::1] sketches = columns.sketches
        cdef const uint64_t[::1] scopes = columns.scopes, sources = columns.sources
        cdef const int64_t[::1] now = timeline.now, match_cutoffs = timeline.match_cutoffs
        cdef const int64_t[::1] index_cutoffs = timeline.index_cutoffs
        cdef int64_t[::1] matches = self.matches
        cdef double[::1] similarities = self.similarities, shares = self.shares
        cdef uint64_t[::1] clusters = self.clusters
        cdef Py_ssize_t i, own, match, candidates = self._numbers.shape[0]
        cdef int64_t number
        cdef Document document
        cdef const uint8_t* sketch
        with nogil:
            for i in range(sketches.shape[0]):
                sketch = &sketches[i, 0]
                document = Document(
                    i, sketch, scopes[i], sources[i], now[i], match_cutoffs[i], index_cutoffs[i]
                )
                own = self._keep_own_version(&document) if self._upsert else NONE
                if not row_weight(sketch) > 0:
                    matches[i] = NO_FEATURES
                    continue
                match = NONE
                if own == NONE:
                    match = self._best_match(&document, &own, &similarities[i], &shares[i])
                matches[i] = match

                if own != NONE:
                    match = own
                if match != NONE:
                    sketch = sketch_of(self._row(match))
                    if remember and self._reindex_after and not self._is_replay(&document, match):
                        self._renew(match, document.now)
                elif remember:
                    number = self._end + self.size - candidates
                    self._add(Row(now[i], number, scopes[i]), sketch, candidates + i, sources[i])
                clusters[i] = mix(row_fingerprint(sketch) + mix(scopes[i]))

    cdef Py_ssize_t _keep_own_version(self, const Document* document) noexcept nogil:
        """The row with the document's id that it matches, if any. The id's others are deleted."""
        cdef Py_ssize_t group = self._groups[self._numbers.shape[0] + document.position]
        cdef Py_ssize_t row = self._newest_in_group[group]
        cdef int64_t* link = &self._newest_in_group[group]
        cdef Best best
        clear(&best)
        while row != NONE:
            if self._may_match(document, row):
                self._offer(&best, row, self._similarity(document, row), &self._margin)
            row = self._older_in_group[row]
        while link[0] != NONE:
            row = link[0]
            if best.row != NONE and self._row(row).first_number == self._row(best.row).first_number:
                link = &self._older_in_group[row]
            else:
                self._deleted[row], link[0] = True, self._older_in_group[row]
        return best.row

    cdef Py_ssize_t _best_match(
        self, const Document* document, Py_ssize_t* own, double* similarity, double* share
    ) noexcept nogil:
        """The row that the document duplicates. If it is an original come again, sets `own`."""
        cdef Best replayed, similar, containing
        cdef Py_ssize_t rows[BUCKET_DEPTH]
        cdef Py_ssize_t probe, k, row, i = document.position
        cdef int count
        cdef bint crowded = False
        cdef double score
        clear(&replayed)
        clear(&similar)
        clear(&containing)
        for probe in range(self._search.starts[i], self._search.starts[i + 1]):
            count = self._bucket(probe, document.index_cutoff, rows)
            crowded |= count < 0
            for k in range(count):
                row = rows[k]
                if self._last_compared_with[row] == i:
                    continue
                self._last_compared_with[row] = i
                if not self._may_match(document, row):
                    continue
                if self._prefilter.rules_out(document.sketch, sketch_of(self._row(row))):
                    continue
                score = self._similarity(document, row)
                self._offer(&similar, row, score, &self._margin)
                if self._is_replay(document, row):
                    self._offer(&replayed, row, score, &self._margin)
                if self._contained:
                    score = self._containment_score(document, row, score)
                    self._offer(&containing, row, score, &self._contained_margin)
        self.crowded += crowded

        own[0] = replayed.row
        if replayed.row != NONE:
            return NONE
        if clears(&similar, &self._margin):
            similarity[0] = similar.score
            return similar.row
        if clears(&containing, &self._contained_margin):
            similarity[0] = self._similarity(document, containing.row)
            share[0] = contained_share(
                similarity[0],
                row_weight(document.sketch),
                row_weight(sketch_of(self._row(containing.row))),
            )
            similarity[0] = to_four_decimals(similarity[0])
            return containing.row
        return NONE

    cdef int _bucket(self, Py_ssize_t probe, int64_t cutoff, Py_ssize_t* rows) noexcept nogil:
        """Writes the rows in the probe's bucket. Says how many, or -1 if the bucket is full."""
        cdef uint64_t* slots[BUCKET_DEPTH]
        cdef uint64_t key = self._search.probe_keys[probe]
        cdef int k, entries = 0, unread = 0, count = 0
        cdef Py_ssize_t row, at = self._search.oldest_hit[probe]
        cdef const Hit* hit
        for k in range(find(self._added.lines, key, slots)):
            row = slots[k][0] - key
            if self._row(row).time > cutoff:
                entries += 1
                rows[count] = row
                count += not self._deleted[row]
        # The hits come oldest first, and the batch's own entries may have pushed some out.
        entries += self._search.counts[probe]
        for k in range(self._search.counts[probe]):
            hit = self._search.hits + at
            at = hit.newer
            if entries - k > BUCKET_DEPTH or hit.kind == DELETED:
                continue
            # With upsert, even an original that is no candidate may have been read, and deleted.
            row = self._row_numbered(hit.number) if hit.kind == CANDIDATE or self._upsert else NONE
            if row == NONE:
                unread += 1
            else:
                rows[count] = row
                count += not self._deleted[row]
        if count + unread == BUCKET_DEPTH and not self._search.is_fingerprint(probe):
            return -1
        return count

    cdef inline bint _may_match(self, const Document* document, Py_ssize_t row) noexcept nogil:
        return (
            self._row(row).time > document.index_cutoff
            and self._last_seen[row] > document.match_cutoff
            and self._row(row).scope == document.scope
        )

    cdef inline bint _is_replay(self, const Document* document, Py_ssize_t row) noexcept nogil:
        return document.source != 0 and document.source == self._sources[row]

    cdef double _similarity(self, const Document* document, Py_ssize_t row) noexcept nogil:
        cdef const uint8_t* original = sketch_of(self._row(row))
        cdef double a = row_weight(document.sketch), b = row_weight(original)
        cdef const Layout* layout = &self._keys.layout
        cdef double threshold = self._margin.required[0]
        cdef double score = to_four_decimals(estimate(layout, document.sketch, original))
        if score < 0 or not row_guards_allow(layout, document.sketch, original, threshold):
            return -1
        if min(a, b) / max(a, b) + 1e-9 < threshold:
            return min(score, min(a, b) / max(a, b))
        return score

    cdef double _containment_score(
        self, const Document* document, Py_ssize_t row, double similarity
    ) noexcept nogil:
        cdef double a = row_weight(document.sketch), b = row_weight(sketch_of(self._row(row)))
        cdef double lowest = self._contained_margin.required[0], inside = self._contained * a
        if not lowest * b <= a <= b:
            return -1
        return similarity - inside / (a + b - inside) + lowest + 1e-9

    cdef void _offer(
        self, Best* best, Py_ssize_t row, double score, const Margin* margin
    ) noexcept nogil:
        cdef int64_t rival, first_number = self._row(row).first_number
        cdef int k = 0
        if score < margin.close:
            return
        while k < best.close and best.close_originals[k] != first_number:
            k += 1
        if k == best.close < MOST_CLOSE:
            best.close_originals[k] = first_number
            best.close += 1
        if score < margin.required[0] or score < best.score:
            return
        if score == best.score:
            # The older original wins. Of two rows of one renewed original, the newer does.
            rival = self._row(best.row).first_number
            if first_number > rival or (first_number == rival and row < best.row):
                return
        best.row, best.score = row, score

    cdef void _renew(self, Py_ssize_t row, int64_t now) noexcept nogil:
        cdef const Row* old = self._row(row)
        if now - old.time < self._reindex_after:
            self._last_seen[row] = now
        else:
            self._add(
                Row(now, old.first_number, old.scope),
                sketch_of(old),
                self._names[row],
                self._sources[row],
            )

    cdef void _add(
        self, Row header, const uint8_t* sketch, Py_ssize_t name, uint64_t source
    ) noexcept nogil:
        cdef Py_ssize_t k, row = self.size
        self.size += 1
        self._row(row)[0] = header
        memcpy(self._row(row) + 1, sketch, self._keys.layout.row_bytes)
        self._names[row], self._sources[row], self._last_seen[row] = name, source, header.time
        for k in range(self._keys.to_insert(sketch, header.scope, &self._new_keys[0])):
            insert(self._added.lines, self._new_keys[k] | row)
        if self._upsert:
            self._join_group(row)

    cdef void _join_group(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t group = self._groups[self._names[row]]
        self._older_in_group[row] = self._newest_in_group[group]
        self._newest_in_group[group] = row

    cdef inline Row* _row(self, Py_ssize_t row) noexcept nogil:
        return <Row*> &self._rows[row, 0]

    cdef Py_ssize_t _row_numbered(self, int64_t number) noexcept nogil:
        cdef Py_ssize_t low = 0, high = self._numbers.shape[0], middle
        while low < high:
            middle = (low + high) // 2
            if self._numbers[middle] < number:
                low = middle + 1
            else:
                high = middle
        return low if low < self._numbers.shape[0] and self._numbers[low] == number else NONE


cdef Margin as_margin(margin) except *:
    cdef Margin copy
    copy.close, copy.required = margin.close, margin.required
    return copy


cdef inline void clear(Best* best) noexcept nogil:
    best.row, best.score, best.close = NONE, 0, 0


cdef inline bint clears(const Best* best, const Margin* margin) noexcept nogil:
    return best.row != NONE and best.score >= margin.required[best.close]


cdef inline double to_four_decimals(double value) noexcept nogil:
    return floor(value * 1e4 + 0.5) / 1e4


cdef inline double contained_share(double similarity, double a, double b) noexcept nogil:
    return min(1.0, to_four_decimals(similarity * (a + b) / (1 + similarity) / a))
