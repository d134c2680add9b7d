# Finding a batch's candidates in the segments, and thinning them out before any is read from disk.

# The prefilter
# -------------
# A signature is 256 bits of one scale: the low two bits of its first 128 samples. A pair whose
# signatures differ too much is ruled out. That test is part of the rule, and is applied to every
# pair. Which signatures are in memory decides only whether it comes before the read or after.

cdef enum:
    SIGNATURE_WORDS = 4


cdef struct Signature:
    uint64_t words[SIGNATURE_WORDS]


cdef struct Slot:
    uint64_t tag  # the document number plus one, then the low 16 bits of the sketch's first scale
    Signature signature  # of its middle scale

PREFILTER_SLOT_BYTES = sizeof(Slot)


@cython.final
cdef class Prefilter:
    """Keeps the signatures of recent originals, as many as fit in `memory` bytes."""

    cdef readonly object slots
    cdef Slot* _slots
    cdef uint64_t _count
    cdef Layout _layout
    cdef uint64_t _mask  # the bits of a word of samples that a signature keeps
    cdef int _words_per_word  # how many words of samples make one of a signature
    cdef int _most_unequal

    def __init__(self, settings, test, Py_ssize_t memory):
        self._most_unequal = test.most_unequal
        self._mask = sum([2**test.bits - 1 << bit for bit in range(0, 64, settings.bits)])
        self._words_per_word = settings.bits // test.bits
        self._layout = layout_of(settings)
        self._count = max(1, memory // PREFILTER_SLOT_BYTES)
        self.slots = np.zeros(self._count * sizeof(Slot) // 8, np.uint64)
        cdef uint64_t[::1] slots = self.slots
        self._slots = <Slot*> &slots[0]

    def remember(self, numbers, list originals):
        """Keeps the signatures of these originals, each in place of whichever had its slot."""
        cdef const uint8_t* sketch
        cdef Slot* slot
        cdef uint64_t number
        cdef Py_ssize_t i = 0
        for number in numbers:
            sketch, slot = (<Original> originals[i]).fixed, self._slots + number % self._count
            slot.tag = (number + 1) << 16 | <uint16_t> row_scale(sketch)
            slot.signature = self._signature(sketch, self._layout.scales // 2)
            i += 1

    cdef void sign(self, const uint8_t* sketch, Signature* signatures) noexcept nogil:
        """Writes a signature for each scale of a sketch that is being looked up."""
        cdef int position
        for position in range(self._layout.scales):
            signatures[position] = self._signature(sketch, position)

    cdef bint rules_out_number(
        self, const uint8_t* sketch, const Signature* signatures, int64_t number
    ) noexcept nogil:
        """As `rules_out`, if the original's signature is in memory. If not, false."""
        cdef const Slot* slot = self._slots + <uint64_t> number % self._count
        cdef int position = self._position(sketch, slot.tag)
        if slot.tag >> 16 != <uint64_t> number + 1 or position < 0:
            return False
        return self._too_far(signatures + position, &slot.signature)

    cdef bint rules_out(self, const uint8_t* sketch, const uint8_t* original) noexcept nogil:
        cdef int position = self._position(sketch, row_scale(original))
        if position < 0:
            return False
        cdef Signature a = self._signature(sketch, position)
        cdef Signature b = self._signature(original, self._layout.scales // 2)
        return self._too_far(&a, &b)

    cdef int _position(self, const uint8_t* sketch, uint64_t first_scale) noexcept nogil:
        """Which of the sketch's scales is the middle one of an original. Negative if none is."""
        cdef int position = <int16_t> (first_scale - row_scale(sketch)) + self._layout.scales // 2
        return position if position < self._layout.scales else -1

    cdef Signature _signature(self, const uint8_t* sketch, int position) noexcept nogil:
        cdef int size = self._layout.scale_bytes, at = 0, k, part
        cdef const uint8_t* samples = sketch + ROW_SAMPLES_AT + position * size
        cdef Signature signature
        cdef uint64_t word
        for k in range(SIGNATURE_WORDS):
            signature.words[k] = 0
            for part in range(self._words_per_word):
                word = 0
                if at + 8 <= size:
                    memcpy(&word, samples + at, 8)
                elif at < size:
                    memcpy(&word, samples + at, size - at)
                signature.words[k] |= (word & self._mask) << 2 * part
                at += 8
        return signature

    cdef bint _too_far(self, const Signature* a, const Signature* b) noexcept nogil:
        cdef uint64_t differing
        cdef int k, unequal = 0
        for k in range(SIGNATURE_WORDS):
            differing = a.words[k] ^ b.words[k]
            if self._layout.bits > 1:
                differing = (differing | differing >> 1) & 0x5555555555555555ULL
            unequal += popcount(differing)
        return unequal > self._most_unequal


# The search
# ----------
# A probe is one key of one document. A hit is an entry with that key, of an original in the window.

cdef enum:
    UNREAD, CANDIDATE, DELETED


cdef struct Probe:
    int32_t document
    int32_t hits, oldest_hit


cdef struct Hit:
    int64_t number
    int32_t newer  # the same probe's hit before this one
    int32_t kind


cdef struct Query:
    # A document of the batch.
    Py_ssize_t position
    const uint8_t* sketch
    Parts parts
    uint64_t scope
    int64_t first_live  # the lowest number in its window
    int32_t first_probe, end_probe  # its fingerprint's is the first
    # The Matcher fills in the rest.
    const Moment* moment
    uint64_t source
    int action
    bint has_version  # whether an entry of the kind VERSION is to be added after it


@cython.final
@cython.no_gc
cdef class Search:
    """Collects the newest BUCKET_DEPTH hits of each probe of a batch.

    The segments must be searched newest first. The outcome is then the same however the originals
    are spread over them.
    """

    cdef Keys key_maker
    cdef Prefilter prefilter
    cdef Query* queries  # one for each document
    cdef Probe* probes
    cdef uint64_t* probe_keys
    cdef Hit* hits
    cdef Py_ssize_t count, _probe_count, _hit_count, _hit_room
    cdef Arena _arena
    cdef Py_buffer _sketches
    cdef readonly bint has_ranks
    cdef tuple parts  # each document's, as bytes
    cdef const uint8_t[::1] _deleted
    cdef int64_t _deleted_from, _deleted_bytes

    def __cinit__(
        self, Keys keys, Prefilter prefilter, sketches, parts, list scopes, list first_live
    ):
        """`sketches` is any buffer of their rows. `parts` is None if they have none."""
        cdef Py_ssize_t i, probe, most = len(scopes) * keys.most_per_search
        cdef Py_ssize_t width = keys.layout.row_bytes
        cdef Query* query
        PyObject_GetBuffer(sketches, &self._sketches, PyBUF_SIMPLE)
        if not self._sketches.len == len(scopes) * width == len(first_live) * width:
            raise ValueError("the columns of a search differ in length")
        cdef const uint8_t* rows = <const uint8_t*> self._sketches.buf
        self.key_maker, self.prefilter = keys, prefilter
        self.count, self._arena = len(scopes), Arena()
        self.queries = <Query*> self._arena.zeros(self.count * sizeof(Query))
        self.probes = <Probe*> self._arena.take(most * sizeof(Probe))
        self.probe_keys = <uint64_t*> self._arena.take(most * sizeof(uint64_t))
        self.parts = (b"",) * self.count if parts is None else tuple(parts)
        if len(self.parts) != self.count:
            raise ValueError("the columns of a search differ in length")
        for i in range(self.count):
            query = self.queries + i
            query.position, query.scope, query.first_live = i, scopes[i], first_live[i]
            query.sketch, query.parts = rows + i * width, parts_in(self.parts[i])
            self.has_ranks |= query.parts.rank != NULL
        with nogil:
            for i in range(self.count):
                query = self.queries + i
                query.first_probe = self._probe_count
                self._probe_count += keys.to_search(
                    query.sketch, &query.parts, query.scope, self.probe_keys + self._probe_count
                )
                query.end_probe = self._probe_count
                for probe in range(query.first_probe, query.end_probe):
                    self.probes[probe] = Probe(i, 0, 0)

    def __dealloc__(self):
        PyBuffer_Release(&self._sketches)

    def pass_over(self, const uint8_t[::1] deleted, int64_t first):
        """Takes the bitmap of deletions, which starts at the document number `first`."""
        self._deleted, self._deleted_from, self._deleted_bytes = deleted, first, deleted.shape[0]

    def sorted_probes(self):
        """Each as an entry, with its position for an offset. In order, they read memory faster."""
        cdef uint64_t[::1] out = np.empty(self._probe_count, np.uint64)
        cdef Py_ssize_t probe
        for probe in range(self._probe_count):
            out[probe] = self.probe_keys[probe] | probe
        return sort_hashed(out)

    def in_table(self, BandTable table, int64_t first):
        """Looks in a segment in memory, whose first document number is `first`."""
        cdef uint64_t* slots[BUCKET_DEPTH]
        cdef uint64_t entries[BUCKET_DEPTH]
        cdef Py_ssize_t probe, k, found
        with nogil:
            for probe in range(-LOOKAHEAD, self._probe_count):
                if probe + LOOKAHEAD < self._probe_count:
                    prefetch(home_line(table.lines, self.probe_keys[probe + LOOKAHEAD]))
                if probe < 0:
                    continue
                found = find(table.lines, self.probe_keys[probe], slots)
                for k in range(found):
                    insert_in_order(entries, k, slots[k][0])
                for k in reversed(range(found)):
                    self._collect(probe, first + (entries[k] - self.probe_keys[probe]))

    def in_sorted(
        self, const uint64_t[::1] probes, const uint64_t[::1] keys, const int64_t[::1] numbers
    ):
        """Looks for some of `sorted_probes` among a sealed segment's entries, as sorted columns."""
        cdef Py_ssize_t i, low, high, middle
        cdef uint64_t key
        with nogil:
            for i in range(probes.shape[0]):
                key, low, high = key_of(probes[i]), 0, keys.shape[0]
                while low < high:
                    middle = (low + high) // 2
                    if keys[middle] <= key:
                        low = middle + 1
                    else:
                        high = middle
                while low and keys[low - 1] == key:
                    if not self._collect(probes[i] - key, numbers[low - 1]):
                        break
                    low -= 1

    def unfinished(self, const uint64_t[::1] probes):
        """Those of some `sorted_probes` that have room for more hits."""
        cdef uint64_t each
        kept = [each for each in probes if self.probes[each - key_of(each)].hits < BUCKET_DEPTH]
        return np.array(kept, np.uint64)

    def candidates(self, bint in_full_buckets):
        """The numbers of the originals to read and compare, ascending.

        Of a full bucket at most the newest counts, unless the batch may delete from it.
        """
        cdef Signature* signatures = <Signature*> self._arena.take(
            self.key_maker.layout.scales * sizeof(Signature)
        )
        cdef const uint8_t* sketch = NULL
        cdef Hit* hit
        cdef Py_ssize_t probe, k, at, skipped
        if not self._hit_count:
            return []
        with nogil:
            for probe in range(self._probe_count):
                skipped = 0
                if not in_full_buckets and self._is_full(probe):
                    skipped = BUCKET_DEPTH - self.takes_newest(probe)
                if self.probes[probe].hits == skipped:
                    continue
                if sketch != self.queries[self.probes[probe].document].sketch:
                    sketch = self.queries[self.probes[probe].document].sketch
                    self.prefilter.sign(sketch, signatures)
                at = self.probes[probe].oldest_hit
                for k in range(self.probes[probe].hits):
                    hit = self.hits + at
                    at = hit.newer
                    if hit.kind == DELETED or k < skipped:
                        continue
                    if not self.prefilter.rules_out_number(sketch, signatures, hit.number):
                        hit.kind = CANDIDATE
        return sorted(
            {self.hits[k].number for k in range(self._hit_count) if self.hits[k].kind == CANDIDATE}
        )

    cdef inline bint is_fingerprint(self, Py_ssize_t probe) noexcept nogil:
        return probe == self.queries[self.probes[probe].document].first_probe

    cdef inline bint is_particulars(self, Py_ssize_t probe) noexcept nogil:
        cdef const Query* query = self.queries + self.probes[probe].document
        return query.parts.facts != NULL and probe == query.end_probe - 1

    cdef inline bint takes_newest(self, Py_ssize_t probe) noexcept nogil:
        """Whether the newest original of its bucket is a candidate even if that is full."""
        return self.queries[self.probes[probe].document].parts.facts != NULL

    cdef inline bint _is_full(self, Py_ssize_t probe) noexcept nogil:
        cdef Py_ssize_t k, at = self.probes[probe].oldest_hit
        if self.probes[probe].hits < BUCKET_DEPTH or self.is_fingerprint(probe):
            return False
        for k in range(BUCKET_DEPTH if self._deleted_bytes else 0):
            if self.hits[at].kind == DELETED:
                return False
            at = self.hits[at].newer
        return True

    cdef inline bint _collect(self, Py_ssize_t position, int64_t number) except -1 nogil:
        """Adds a hit that is older than the probe's others. False if it is too old to count."""
        cdef Probe* probe = self.probes + position
        if probe.hits == BUCKET_DEPTH or number < self.queries[probe.document].first_live:
            return False
        if self._hit_count == self._hit_room:
            with gil:
                self._make_room()
        self.hits[self._hit_count] = Hit(
            number, probe.oldest_hit, DELETED if self._is_deleted(number) else UNREAD
        )
        probe.oldest_hit = self._hit_count
        probe.hits += 1
        self._hit_count += 1
        return True

    cdef _make_room(self):
        self._hit_room = 2 * self._hit_room + self._probe_count
        cdef Hit* larger = <Hit*> self._arena.take(self._hit_room * sizeof(Hit))
        if self._hit_count:
            memcpy(larger, self.hits, self._hit_count * sizeof(Hit))
        self.hits = larger

    cdef inline bint _is_deleted(self, int64_t number) noexcept nogil:
        cdef uint64_t bit = number - self._deleted_from
        if bit // 8 >= <uint64_t> self._deleted_bytes:
            return False
        return self._deleted[bit // 8] >> bit % 8 & 1
