# The rule, applied to a batch one document after another. Read tests/specification/rule.py first:
# it says the same in plain Python, and its methods have the names that are used here.

cdef enum:
    NONE = -1
    MOST_CLOSE = 16
    OUTRANKED = -1  # in place of a guard's difference

# What to do with a document under upsert.
cpdef enum Action:
    JUDGE
    KEEP  # its text is unchanged but unknown, so its id's original stays as it is
    SKIP


cdef struct Margin:
    double close
    double required[MOST_CLOSE + 1]  # by the number of close originals; the first is the threshold


cdef struct Best:
    Py_ssize_t row
    double score
    int close
    int64_t close_originals[MOST_CLOSE]  # their first numbers


cdef struct Id:
    const char* text
    Py_ssize_t size


cdef struct Known:
    # An original that the batch may match: a candidate that was read, or one that it has added.
    int64_t number, first_number
    int64_t stamp, time  # the clock when it was indexed, and its own time
    int64_t last_seen  # the time of the match that last renewed it, or else its own
    uint64_t scope, source, cluster
    const uint8_t* sketch
    Parts parts
    int kind
    Py_ssize_t name  # whose id and parts it has, counting the candidates and then the documents
    Py_ssize_t last_compared_with
    Py_ssize_t older_version  # with upsert, the row before it that has its id
    double similarity  # of a REPLACED row that the batch adds, to the next
    bint renewed, deleted


cdef struct Refusal:
    # A row that the document would match, but for a guard or its rank.
    Py_ssize_t row
    double similarity
    int difference


cdef struct Finding:
    Py_ssize_t match  # the row that the document duplicates, or NONE
    double similarity
    Refusal refusal  # the one to report, if its `difference` is not zero
    bint has_twin  # whether a row that it cannot match has the same fingerprint
    double share  # how much of it lies in that row, if that made the match; else zero
    uint64_t cluster
    bint is_empty
    Py_ssize_t orphan  # if nothing else matches, the row of an orphan that does, or NONE
    uint64_t previous  # the fingerprint of the original that its id had, or zero


@cython.final
cdef class Matcher:
    """Judges batches, and changes nothing in the index.

    It works on a table of `Known` originals. "Row" below is a position in that table.
    """

    cdef Margin _margin, _contained_margin
    cdef double _contained
    cdef int64_t _window, _reindex_after
    cdef int _guard
    cdef bint _by_id, _replaces
    cdef object _verdict, _empty

    # Of the batch being judged.
    cdef Search _search
    cdef Keys _keys
    cdef Known* _known
    cdef Id* _ids  # by name
    cdef Py_ssize_t _candidates, _size, _crowded
    cdef int64_t _end
    cdef Lines _added  # a band table of the rows that it has added
    cdef uint64_t* _new_keys
    cdef bint _upsert, _deletes
    cdef Py_ssize_t* _first_with_id  # for each name, the lowest name that has the same id
    cdef Py_ssize_t* _newest_version  # by that lowest name, a row

    # Of the document being judged.
    cdef Refusal* _refusals
    cdef int64_t _time

    def __init__(self, rule, margin, contained_margin, verdict):
        """`verdict` is the class of verdicts."""
        self._margin, self._contained_margin = vars(margin), vars(contained_margin)
        self._contained, self._reindex_after = rule.contained or 0, rule.reindex_after
        self._window, self._by_id = rule.window_ms or 0, rule.by_id
        self._replaces = rule.upsert
        self._guard, self._verdict = content_guard(rule.guard), verdict
        self._empty = verdict("empty")

    def judge(
        self,
        Search search,
        Timeline timeline,
        list ids,
        list sources,
        list numbers,
        list candidates,
        list last_seen,
        int64_t end,
        bint remember,
        list actions,
        list versions,
    ):
        """Returns verdicts, new entries, renewals, deletions, how many documents met a full bucket,
        and under upsert the fingerprint of the original that each document's id had, or zero.

        `ids` and `sources` are the documents'; `numbers` and `last_seen` are
        the candidates'. New entries are numbered from `end`. Without `remember`, each document is
        judged as if it were alone.

        The last two are None if no versions are stored. Each document has an Action, and may have a
        sketch in `versions`. An entry of the kind VERSION with that sketch is then added for it.
        """
        cdef bint upsert = self._replaces and actions is not None
        cdef Arena arena = Arena()
        cdef Py_ssize_t i, count = search.count
        cdef Query* documents = search.queries
        cdef Finding* findings = <Finding*> arena.zeros(count * sizeof(Finding))
        for i in range(count):
            documents[i].moment, documents[i].source = timeline.moments + i, sources[i]
            if actions is not None:
                documents[i].action, documents[i].has_version = actions[i], versions[i] is not None
        self._search, self._keys, self._end, self._upsert = search, search.key_maker, end, upsert
        self._deletes = upsert or search.has_ranks
        self._start_table(arena, numbers, candidates, last_seen)
        if candidates:
            ids = [(<Original> each).id for each in candidates] + ids
        self._ids = <Id*> arena.take(len(ids) * sizeof(Id))
        for i in range(len(ids)):
            self._ids[i] = Id(ids[i], len(<bytes> ids[i]))
        if upsert:
            self._chain_versions(arena, ids)

        with nogil:
            for i in range(count):
                if i + 1 < count:
                    self._prefetch_buckets(documents + i + 1)
                self._judge(documents + i, findings + i, remember)
                if documents[i].has_version:
                    self._add_version(documents + i)

        self._search = None
        verdicts = [self._as_verdict(findings + i, ids) for i in range(count)]
        previous = [findings[i].previous for i in range(count)] if upsert else None
        parts = [(<Original> each).parts for each in candidates] + list(search.parts)
        added = [
            self._as_entry(i, ids, parts, versions) for i in range(self._candidates, self._size)
        ]
        renewals, deletions = {}, []
        for i in range(self._size):
            if self._known[i].renewed:
                renewals[self._known[i].number] = self._known[i].last_seen
            if self._known[i].deleted:
                deletions.append(self._known[i].number)
        return verdicts, added, renewals, deletions, self._crowded, previous

    # Into the table, and out of it

    cdef _start_table(self, Arena arena, list numbers, list candidates, list last_seen):
        cdef Py_ssize_t i, count = self._search.count
        cdef Known* known
        cdef Original stored
        self._candidates = self._size = len(candidates)
        self._crowded = 0
        # A document may add an original, an orphan, a replaced original, and then a version.
        cdef Py_ssize_t indexed = (1 + self._upsert + self._search.has_ranks) * count
        cdef Py_ssize_t most = indexed + count
        self._known = <Known*> arena.zeros((self._size + most) * sizeof(Known))
        self._new_keys = <uint64_t*> arena.take(self._keys.per_original * sizeof(uint64_t))
        self._refusals = <Refusal*> arena.take((self._size + most) * sizeof(Refusal))
        self._added.count = 3 * indexed * self._keys.per_original // LINE_WORDS + 1
        self._added.slots = arena.lines(self._added.count)
        for i in range(self._size):
            known, stored = self._known + i, candidates[i]
            known.number, known.first_number = numbers[i], stored.first_number
            known.stamp, known.time = stored.stamp, bounded(stored.time)
            known.last_seen = bounded(last_seen[i])
            known.scope, known.source = stored.scope, stored.source
            known.sketch, known.parts = stored.fixed, stored.parsed
            known.name, known.last_compared_with = i, NONE
            known.kind, known.cluster = kind_of(stored), cluster_of(stored)

    cdef _chain_versions(self, Arena arena, list ids):
        cdef Py_ssize_t i
        cdef dict firsts = {}
        self._first_with_id = <Py_ssize_t*> arena.take(len(ids) * sizeof(Py_ssize_t))
        self._newest_version = <Py_ssize_t*> arena.take(len(ids) * sizeof(Py_ssize_t))
        for i in range(len(ids)):
            self._first_with_id[i], self._newest_version[i] = firsts.setdefault(ids[i], i), NONE
        for i in range(self._size):
            if self._known[i].kind == ORIGINAL:
                self._chain_version(i)

    cdef _as_verdict(self, const Finding* finding, list ids):
        if finding.is_empty:
            return self._empty
        cluster = f"{<uint64_t> finding.cluster:016x}"  # Cython formats a const slowly
        cdef const Refusal* kept = &finding.refusal
        if finding.match != NONE:
            id, share = self._id_of(finding.match, ids), finding.share or None
            return self._verdict("duplicate", id, finding.similarity, cluster, share)
        if not kept.difference:
            return self._verdict("original", None, None, cluster)
        id, similarity = self._id_of(kept.row, ids), to_four_decimals(kept.similarity)
        if kept.difference == OUTRANKED:
            return self._verdict("original", None, similarity, cluster, replaces=id)
        difference = DIFFERENCES[kept.difference - 1]
        return self._verdict("original", None, similarity, cluster, None, id, difference)

    cdef str _id_of(self, Py_ssize_t row, list ids):
        try:
            return (<bytes> ids[self._known[row].name]).decode("utf-8", "surrogatepass")
        except UnicodeDecodeError:
            raise StateDamagedError("the state is damaged: a stored id is not text") from None

    cdef Original _as_entry(self, Py_ssize_t row, list ids, list every_parts, list versions):
        cdef const Known* known = self._known + row
        cdef Py_ssize_t width = self._keys.layout.row_bytes
        cdef const uint8_t* sketch = known.sketch
        cdef bytes id = ids[known.name], parts = every_parts[known.name], extra = b"", version
        if known.kind == VERSION:
            version = versions[known.name - self._candidates]
            if len(version) < width:
                raise ValueError("a version's sketch has the wrong length")
            id, extra = VERSION_PREFIX + id, bytes([VERSION])
            sketch, parts = version, version[width:]
        elif known.kind != ORIGINAL or known.cluster != new_cluster(sketch, &known.parts, known.scope):
            extra = bytes([known.kind]) + (<const char*> &known.cluster)[: sizeof(uint64_t)]
            if known.kind == ORPHAN:
                id = ORPHAN_PREFIX + f"{known.cluster:016x}".encode()
            elif known.kind == REPLACED:
                extra += (<const char*> &known.similarity)[: sizeof(double)]
        if known.kind != VERSION:
            parts = with_time(parts, known.time, known.stamp)
        cdef Row header = Row(known.stamp, known.first_number, known.scope)
        return new_original(header, sketch[:width], parts, id, known.source, extra)

    cdef inline void _prefetch_buckets(self, const Query* query) noexcept nogil:
        cdef Py_ssize_t probe
        for probe in range(query.first_probe, query.end_probe):
            prefetch(home_line(self._added, self._search.probe_keys[probe]))

    # The rule

    cdef void _judge(self, const Query* document, Finding* finding, bint remember) noexcept nogil:
        cdef Py_ssize_t own = NONE
        finding.match = finding.orphan = NONE
        self._time = document.moment.time
        if self._upsert and document.action != SKIP:
            own = self._keep_own_version(document, finding)
        if own == NONE:
            if document.action == SKIP or not row_weight(document.sketch) > 0:
                finding.is_empty = True
                return
            finding.match = self._best_match(document, &own, finding)

        cdef Py_ssize_t match = finding.match if own == NONE else own
        if match != NONE:
            finding.cluster = self._known[match].cluster
            if own == NONE and rank_of(&document.parts) > rank_of(&self._known[match].parts):
                finding.match, finding.refusal = NONE, Refusal(match, finding.similarity, OUTRANKED)
                if remember:
                    self._replace(document, match, finding.similarity)
                    self._add_original(document, finding.cluster)
            elif remember and self._reindex_after and not self._is_replay(document, match):
                self._renew(match, document.moment)
            return
        finding.cluster = new_cluster(document.sketch, &document.parts, document.scope)
        if finding.has_twin:
            finding.cluster = mix(finding.cluster + facts_digest(&document.parts))
        if finding.orphan != NONE:
            finding.cluster = self._known[finding.orphan].cluster
            self._known[finding.orphan].deleted = self._upsert
        if remember:
            self._add_original(document, finding.cluster)

    cdef Py_ssize_t _keep_own_version(self, const Query* document, Finding* finding) noexcept nogil:
        """The row with the document's id that it matches, if any. The id's others are deleted.

        If it matches none, the newest leaves an orphan.
        """
        cdef Py_ssize_t name = self._first_with_id[self._candidates + document.position]
        cdef Py_ssize_t* link = self._newest_version + name
        cdef Py_ssize_t row = link[0], newest = NONE
        cdef Known* version
        cdef Best best
        cdef bint has_rank
        clear(&best)
        while row != NONE:
            if self._known[row].deleted:  # it has been outranked
                row = self._known[row].older_version
                continue
            if newest == NONE and self._is_in_window(document, row):
                newest, finding.previous = row, row_fingerprint(self._known[row].sketch)
            has_rank = rank_of(&document.parts) == rank_of(&self._known[row].parts)
            if has_rank and self._may_match(document, row) and not self._difference(document, row):
                self._offer(&best, row, self._similarity(document, row), &self._margin)
            row = self._known[row].older_version
        if document.action == KEEP and newest != NONE and self._may_match(document, newest):
            best.row = newest
        if best.row == NONE and newest != NONE:
            self._add_orphan(newest, document.moment.stamp)
        while link[0] != NONE:
            row = link[0]
            version = self._known + row
            if best.row != NONE and version.first_number == self._known[best.row].first_number:
                link = &version.older_version
            else:
                version.deleted, link[0] = True, version.older_version
        return best.row

    cdef Py_ssize_t _best_match(
        self, const Query* document, Py_ssize_t* own, Finding* finding
    ) noexcept nogil:
        """The row that the document duplicates. If it is the retry of an original, sets `own`."""
        cdef Best replayed, similar, containing, orphaned
        cdef Py_ssize_t rows[BUCKET_DEPTH]
        cdef Py_ssize_t probe, k, row, i = document.position
        cdef int count, difference, refused = 0
        cdef bint is_own, is_named, crowded = False
        cdef double score, inside
        clear(&replayed)
        clear(&similar)
        clear(&containing)
        clear(&orphaned)
        for probe in range(document.first_probe, document.end_probe):
            count = self._bucket(probe, document.moment.index_cutoff, rows, &crowded)
            for k in range(count):
                row = rows[k]
                if self._known[row].last_compared_with == i:
                    continue
                self._known[row].last_compared_with = i
                if not self._may_match(document, row):
                    continue
                if self._search.prefilter.rules_out(document.sketch, self._known[row].sketch):
                    continue
                score = self._similarity(document, row)
                inside = self._containment_score(document, row, score) if self._contained else -1
                if score < self._margin.close and inside < self._contained_margin.close:
                    continue
                difference = self._difference(document, row)
                is_own = self._by_id and self._has_id_of(document, row)
                if difference:
                    finding.has_twin |= score == 1
                    is_named = self._known[row].kind == ORIGINAL and not is_own
                    if is_named and self._would_match(score, inside):
                        self._refusals[refused] = Refusal(row, score, difference)
                        refused += 1
                    continue
                if self._known[row].kind == REPLACED:
                    finding.has_twin |= score == 1
                    self._refusals[refused] = Refusal(row, score, OUTRANKED)
                    refused += 1
                    if self._is_replay(document, row) and not (self._by_id or self._upsert):
                        self._offer(&replayed, row, score, &self._margin)
                    continue
                if self._known[row].kind == ORPHAN:
                    self._offer(&orphaned, row, score, &self._margin)
                    continue
                if is_own or self._is_replay(document, row):
                    self._offer(&replayed, row, score, &self._margin)
                if not is_own:
                    self._offer(&similar, row, score, &self._margin)
                    self._offer(&containing, row, inside, &self._contained_margin)
        self._crowded += crowded

        own[0] = replayed.row
        self._choose_refusal(refused, replayed.row, &finding.refusal)
        if replayed.row != NONE or document.parts.forced:
            return NONE
        if clears(&similar, &self._margin):
            finding.similarity = similar.score
            return similar.row
        if clears(&containing, &self._contained_margin):
            score = self._similarity(document, containing.row)
            finding.share = contained_share(
                score, row_weight(document.sketch), row_weight(self._known[containing.row].sketch)
            )
            finding.similarity = to_four_decimals(score)
            return containing.row
        if clears(&orphaned, &self._margin):
            finding.orphan = orphaned.row
        return NONE

    cdef inline bint _would_match(self, double score, double inside) noexcept nogil:
        return score >= self._margin.required[0] or inside >= self._contained_margin.required[0]

    cdef void _choose_refusal(self, int count, Py_ssize_t own, Refusal* best) noexcept nogil:
        """The most similar, and then the oldest. A retry names none that is newer than `own`.

        But if `own` has replaced one of them, the retry names that again.
        """
        cdef int64_t number, lowest = 0
        cdef int k
        for k in range(count):
            if self._refusals[k].difference == OUTRANKED:
                number = self._known[self._refusals[k].row].number
                if own != NONE and number + 1 == self._known[own].first_number:
                    best[0] = self._refusals[k]
                    return
                continue
            number = self._known[self._refusals[k].row].first_number
            if own != NONE and number > self._known[own].first_number:
                continue
            if self._refusals[k].similarity > best.similarity or (
                self._refusals[k].similarity == best.similarity and number < lowest
            ):
                best[0], lowest = self._refusals[k], number

    cdef int _bucket(
        self, Py_ssize_t probe, int64_t cutoff, Py_ssize_t* rows, bint* crowded
    ) noexcept nogil:
        """Writes the candidates in the probe's bucket, and says how many. Notes a full one."""
        cdef uint64_t* slots[BUCKET_DEPTH]
        cdef uint64_t key = self._search.probe_keys[probe]
        cdef int k, hits, entries = 0, unread = 0, count = 0
        cdef Py_ssize_t row = NONE, newest = NONE, at = self._search.probes[probe].oldest_hit
        cdef const Hit* hit
        for k in range(find(self._added, key, slots)):
            row = slots[k][0] - key
            if self._known[row].stamp > cutoff:
                entries += 1
                rows[count], newest = row, max(newest, row)
                count += not self._known[row].deleted
        # The hits come oldest first, and the batch's own entries may have pushed some out.
        hits = self._search.probes[probe].hits if entries < BUCKET_DEPTH else 0
        entries += hits
        for k in range(hits):
            hit = self._search.hits + at
            at = hit.newer
            if entries - k > BUCKET_DEPTH or hit.kind == DELETED:
                continue
            # Even an original that is no candidate may have been read, and deleted.
            row = self._row_numbered(hit.number) if hit.kind == CANDIDATE or self._deletes else NONE
            if row == NONE:
                unread += 1
            else:
                rows[count] = row
                count += not self._known[row].deleted
        if count + unread < BUCKET_DEPTH or self._search.is_fingerprint(probe):
            return count
        # Unrelated texts share their particulars if they have none, and that hides no candidate.
        crowded[0] |= not self._search.is_particulars(probe)
        rows[0] = row if newest == NONE else newest
        return rows[0] != NONE and self._search.takes_newest(probe)

    cdef inline bint _may_match(self, const Query* document, Py_ssize_t row) noexcept nogil:
        return self._is_in_window(document, row) and self._known[row].scope == document.scope

    cdef inline bint _is_in_window(self, const Query* document, Py_ssize_t row) noexcept nogil:
        cdef const Known* known = self._known + row
        cdef int64_t first = min(known.time, known.last_seen), last = max(known.time, known.last_seen)
        if last == BEFORE_ANY_TIME:
            first = last = document.moment.started
        if known.stamp <= document.moment.index_cutoff:
            return False
        return not self._window or first - self._window < self._time < last + self._window

    cdef inline bint _is_replay(self, const Query* document, Py_ssize_t row) noexcept nogil:
        return (
            document.source != 0
            and document.source == self._known[row].source
            and self._has_id_of(document, row)
        )

    cdef inline bint _has_id_of(self, const Query* document, Py_ssize_t row) noexcept nogil:
        cdef Id own = self._ids[self._candidates + document.position]
        cdef Id other = self._ids[self._known[row].name]
        return own.size == other.size and not memcmp(own.text, other.text, own.size)

    cdef double _similarity(self, const Query* document, Py_ssize_t row) noexcept nogil:
        cdef const uint8_t* original = self._known[row].sketch
        cdef double a = row_weight(document.sketch), b = row_weight(original)
        cdef double threshold = self._margin.required[0]
        cdef double score = to_four_decimals(estimate(&self._keys.layout, document.sketch, original))
        if min(a, b) / max(a, b) + 1e-9 < threshold:
            return min(score, min(a, b) / max(a, b))
        return score

    cdef inline int _difference(self, const Query* document, Py_ssize_t row) noexcept nogil:
        return row_difference(
            &self._keys.layout,
            self._known[row].sketch,
            &self._known[row].parts,
            document.sketch,
            &document.parts,
            self._margin.required[0],
            self._guard,
        )

    cdef double _containment_score(
        self, const Query* document, Py_ssize_t row, double similarity
    ) noexcept nogil:
        cdef double a = row_weight(document.sketch), b = row_weight(self._known[row].sketch)
        cdef double lowest = self._contained_margin.required[0], inside = self._contained * a
        if not lowest * b <= a <= b:
            return -1
        return similarity - inside / (a + b - inside) + lowest + 1e-9

    cdef void _offer(
        self, Best* best, Py_ssize_t row, double score, const Margin* margin
    ) noexcept nogil:
        cdef int64_t rival, first_number = self._known[row].first_number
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
            rival = self._known[best.row].first_number
            if first_number > rival or (first_number == rival and self._is_nearer(best.row, row)):
                return
        best.row, best.score = row, score

    cdef inline bint _is_nearer(self, Py_ssize_t row, Py_ssize_t other) noexcept nogil:
        """Of two rows of one renewed original, the one nearer in time wins, and then the newer."""
        cdef int64_t own = llabs(self._known[row].time - self._time)
        cdef int64_t rival = llabs(self._known[other].time - self._time)
        return own < rival or (own == rival and row > other)

    cdef void _renew(self, Py_ssize_t row, const Moment* moment) noexcept nogil:
        cdef Known* original = self._known + row
        cdef int64_t time = moment.time, seen = original.last_seen
        if llabs(time - original.time) >= self._reindex_after:
            self._known[self._size] = original[0]
            self._add(moment.stamp, time)
        elif time > max(seen, original.time) or time < seen <= original.time:
            original.renewed, original.last_seen = True, time

    cdef void _replace(
        self, const Query* document, Py_ssize_t row, double similarity
    ) noexcept nogil:
        """Deletes an outranked original, and keeps a copy by which a retry of either is known."""
        cdef Known* known = self._known + self._size
        known[0] = self._known[row]
        known.kind, known.similarity = REPLACED, similarity
        for row in range(self._size):  # renewal may have indexed it more than once
            if self._known[row].first_number == known.first_number:
                if self._known[row].last_compared_with == document.position:
                    self._known[row].deleted |= self._may_match(document, row)
        self._add(document.moment.stamp, known.last_seen)

    cdef void _add_original(self, const Query* document, uint64_t cluster) noexcept nogil:
        cdef Known* new = self._known + self._size
        new.first_number = self._end + self._size - self._candidates
        new.scope, new.source, new.cluster = document.scope, document.source, cluster
        new.sketch, new.parts = document.sketch, document.parts
        new.name = self._candidates + document.position
        self._add(document.moment.stamp, document.moment.time)

    cdef void _add(self, int64_t stamp, int64_t time) noexcept nogil:
        """Indexes the original that has been put just past the table's end."""
        cdef Py_ssize_t k, row = self._size
        cdef Known* new = self._known + row
        self._size += 1
        new.number = self._end + row - self._candidates
        new.stamp, new.time, new.last_seen = stamp, time, time
        new.renewed, new.last_compared_with = False, NONE
        for k in range(self._keys.to_insert(new.sketch, &new.parts, new.scope, self._new_keys)):
            insert(self._added, self._new_keys[k] | row)
        if self._upsert and new.kind == ORIGINAL:
            self._chain_version(row)

    cdef void _add_orphan(self, Py_ssize_t row, int64_t stamp) noexcept nogil:
        """Copies an original without its id. The copy expires when the original would have."""
        cdef Known* orphan = self._known + self._size
        orphan[0] = self._known[row]
        orphan.kind, orphan.source = ORPHAN, 0
        self._add(stamp, orphan.last_seen)

    cdef void _add_version(self, const Query* document) noexcept nogil:
        cdef Known* new = self._known + self._size
        new.number = new.first_number = self._end + self._size - self._candidates
        new.kind, new.stamp, new.scope = VERSION, document.moment.stamp, document.scope
        new.name = self._candidates + document.position
        self._size += 1

    cdef void _chain_version(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t* newest = self._newest_version + self._first_with_id[self._known[row].name]
        self._known[row].older_version = newest[0]
        newest[0] = row

    cdef Py_ssize_t _row_numbered(self, int64_t number) noexcept nogil:
        cdef Py_ssize_t low = 0, high = self._candidates, middle
        while low < high:
            middle = (low + high) // 2
            if self._known[middle].number < number:
                low = middle + 1
            else:
                high = middle
        return low if low < self._candidates and self._known[low].number == number else NONE


cdef inline uint64_t new_cluster(
    const uint8_t* sketch, const Parts* parts, uint64_t scope
) noexcept nogil:
    return mix(row_fingerprint(sketch) + surroundings_digest(parts) + mix(scope))


cdef uint64_t cluster_of(Original entry) noexcept:
    cdef uint64_t cluster = new_cluster(entry.fixed, &entry.parsed, entry.scope)
    if len(entry.extra) > <Py_ssize_t> sizeof(cluster):
        memcpy(&cluster, PyBytes_AS_STRING(entry.extra) + 1, sizeof(cluster))
    return cluster


cdef inline void clear(Best* best) noexcept nogil:
    best.row, best.score, best.close = NONE, 0, 0


cdef inline bint clears(const Best* best, const Margin* margin) noexcept nogil:
    return best.row != NONE and best.score >= margin.required[best.close]


cdef inline double to_four_decimals(double value) noexcept nogil:
    return floor(value * 1e4 + 0.5) / 1e4


cdef inline double contained_share(double similarity, double a, double b) noexcept nogil:
    return min(1.0, to_four_decimals(similarity * (a + b) / (1 + similarity) / a))
