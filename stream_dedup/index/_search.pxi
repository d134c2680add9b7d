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

    def remember(self, const int64_t[::1] numbers, const uint8_t[:, ::1] rows):
        """Keeps the signatures of these originals, each in place of whichever had its slot."""
        cdef const uint8_t* sketch
        cdef Slot* slot
        cdef Py_ssize_t i
        with nogil:
            for i in range(numbers.shape[0]):
                sketch = sketch_of(<const Row*> &rows[i, 0])
                slot = self._slots + <uint64_t> numbers[i] % self._count
                slot.tag = <uint64_t> (numbers[i] + 1) << 16 | <uint16_t> row_scale(sketch)
                slot.signature = self._signature(sketch, self._layout.scales // 2)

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


cdef packed struct Hit:
    int64_t number
    int32_t newer  # the same probe's hit before this one
    int32_t kind


@cython.final
cdef class Search:
    """Collects the newest BUCKET_DEPTH hits of each probe of a batch.

    The segments must be searched newest first. The outcome is then the same however the originals
    are spread over them. `first_live` is, for each document, the lowest number in its window.
    """

    cdef readonly object keys, first_live
    # Document i has the probes from starts[i] up to starts[i + 1], its fingerprint's first.
    cdef int32_t[::1] starts
    # For each probe: its key, its document, how many hits it has, and the oldest of them.
    cdef uint64_t[::1] probe_keys
    cdef int32_t[::1] documents, oldest_hit
    cdef uint8_t[::1] counts
    cdef Hit* hits
    cdef int32_t _hit_count
    cdef uint8_t[::1] _hit_bytes
    cdef const int64_t[::1] _first_live
    cdef const uint8_t[:, ::1] _sketches
    cdef const uint8_t[::1] _deleted
    cdef int64_t _deleted_from
    cdef int _scales

    def __init__(
        self,
        Keys keys,
        const uint8_t[:, ::1] sketches,
        const uint64_t[::1] scopes,
        first_live,
        deletions,
    ):
        cdef Py_ssize_t i, probe, count = sketches.shape[0], probes = 0
        self._sketches, self._scales = sketches, keys.layout.scales
        self._first_live = self.first_live = first_live
        self._deleted, self._deleted_from = deletions.bitmap, deletions.first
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
        self.oldest_hit = np.empty(probes, np.int32)
        self._hit_bytes = np.empty((probes + BUCKET_DEPTH) * sizeof(Hit), np.uint8)
        self.hits = <Hit*> &self._hit_bytes[0]

    def in_table(self, BandTable table, int64_t first):
        """Looks in the open segment, whose first document number is `first`."""
        cdef uint64_t* slots[BUCKET_DEPTH]
        cdef uint64_t entries[BUCKET_DEPTH]
        cdef Py_ssize_t probe, k, found, probes = self.counts.shape[0]
        with nogil:
            for probe in range(probes):
                if probe + LOOKAHEAD < probes:
                    prefetch(home_line(table.lines, self.probe_keys[probe + LOOKAHEAD]))
                found = find(table.lines, self.probe_keys[probe], slots)
                if found:
                    for k in range(found):
                        insert_in_order(entries, k, slots[k][0])
                    self._collect(probe, entries, found, first)

    def in_sorted(self, const int64_t[::1] probes, const uint64_t[::1] entries, int64_t first):
        """Looks for some of the probes among sorted entries of a sealed segment."""
        cdef Py_ssize_t i, low, high, middle
        cdef uint64_t key
        with nogil:
            for i in range(probes.shape[0]):
                key, low, high = self.probe_keys[probes[i]], 0, entries.shape[0]
                while low < high:
                    middle = (low + high) // 2
                    if key_of(entries[middle]) <= key:
                        low = middle + 1
                    else:
                        high = middle
                if low:
                    self._collect(probes[i], &entries[0], low, first)

    def unfinished(self, probes):
        """Those of the probes that have room for more hits."""
        return probes[np.asarray(self.counts)[probes] < BUCKET_DEPTH]

    def candidates(self, Prefilter prefilter, bint in_full_buckets):
        """The numbers of the originals to read and compare, ascending.

        Full buckets matter only to a batch that may delete from them.
        """
        numbers = np.empty(self._hit_count, np.int64)
        cdef int64_t[::1] out = numbers
        cdef uint64_t[::1] words = np.empty(self._scales * SIGNATURE_WORDS, np.uint64)
        cdef Signature* signatures = <Signature*> &words[0]
        cdef const uint8_t* sketch = NULL
        cdef Hit* hit
        cdef Py_ssize_t probe, k, at, count = 0
        with nogil:
            for probe in range(self.counts.shape[0]):
                if not self.counts[probe] or (not in_full_buckets and self._is_full(probe)):
                    continue
                if sketch != &self._sketches[self.documents[probe], 0]:
                    sketch = &self._sketches[self.documents[probe], 0]
                    prefilter.sign(sketch, signatures)
                at = self.oldest_hit[probe]
                for k in range(self.counts[probe]):
                    hit = self.hits + at
                    at = hit.newer
                    if hit.kind == DELETED:
                        continue
                    if not prefilter.rules_out_number(sketch, signatures, hit.number):
                        hit.kind, out[count] = CANDIDATE, hit.number
                        count += 1
        return sorted(set(numbers[:count].tolist()))

    cdef inline bint is_fingerprint(self, Py_ssize_t probe) noexcept nogil:
        return probe == self.starts[self.documents[probe]]

    cdef inline bint _is_full(self, Py_ssize_t probe) noexcept nogil:
        cdef Py_ssize_t k, at = self.oldest_hit[probe]
        if self.counts[probe] < BUCKET_DEPTH or self.is_fingerprint(probe):
            return False
        for k in range(BUCKET_DEPTH if self._deleted.shape[0] else 0):
            if self.hits[at].kind == DELETED:
                return False
            at = self.hits[at].newer
        return True

    cdef int _collect(
        self, Py_ssize_t probe, const uint64_t* entries, Py_ssize_t end, int64_t first
    ) except -1 nogil:
        """Adds the probe's hits that stand just before `end` in these sorted entries."""
        cdef uint64_t key = self.probe_keys[probe]
        cdef int64_t number, first_live = self._first_live[self.documents[probe]]
        if (self._hit_count + BUCKET_DEPTH) * <Py_ssize_t> sizeof(Hit) > self._hit_bytes.shape[0]:
            with gil:
                self._hit_bytes = np.resize(self._hit_bytes, 2 * self._hit_bytes.shape[0])
            self.hits = <Hit*> &self._hit_bytes[0]
        while end and key_of(entries[end - 1]) == key and self.counts[probe] < BUCKET_DEPTH:
            end -= 1
            number = first + (entries[end] - key)
            if number < first_live:
                break
            self.hits[self._hit_count] = Hit(
                number, self.oldest_hit[probe], DELETED if self._is_deleted(number) else UNREAD
            )
            self.oldest_hit[probe] = self._hit_count
            self.counts[probe] += 1
            self._hit_count += 1
        return 0

    cdef inline bint _is_deleted(self, int64_t number) noexcept nogil:
        cdef uint64_t bit = number - self._deleted_from
        if bit // 8 >= <uint64_t> self._deleted.shape[0]:
            return False
        return self._deleted[bit // 8] >> bit % 8 & 1
