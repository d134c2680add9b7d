# A sketch's keys, and what a segment holds them in: tables in memory while it is open, and a Bloom
# filter once it is sealed.

# Keys
# ----
# An original has a key for its fingerprint, one for each band of some of its scales, and one for
# its id. Scope, scale and band are hashed into the key, so one table serves them all. Sealed
# segments store these keys: to change them is to change the state's format.
#
# The products of a shop may agree on every band, so a heading is a key too. It takes the place of
# an original's last band, if there are enough others. Likewise the notices of one template, so a
# text's numbers and names make one more key, if it has the guard on facts.

cdef enum:
    PIECE_BITS = 56  # what an eight-byte load holds at any bit offset
    FEWEST_BANDS_FOR_HEADING = 8

cdef uint64_t BAND_STEP = 0x9E3779B97F4A7C15ULL


@cython.final
cdef class Keys:
    """Makes the keys of fingerprints and bands, to find pairs of similarity `threshold` or more."""

    cdef Layout layout
    cdef double threshold
    cdef int bands, band_bits
    cdef bint every_scale
    cdef readonly int per_original, most_per_search

    def __init__(self, settings, banding, double threshold):
        self.layout = layout_of(settings)
        self.threshold = threshold
        self.bands = banding.bands
        self.band_bits = banding.band_samples * settings.bits
        self.every_scale = banding.every_scale
        self.most_per_search = 3 + self.bands * self.layout.scales
        self.per_original = 2 + self.bands * (self.layout.scales if self.every_scale else 1)

    cdef int to_insert(
        self, const uint8_t* sketch, const Parts* parts, uint64_t scope, uint64_t* keys
    ) noexcept nogil:
        """Writes the keys that an original is indexed under, and says how many."""
        cdef int first = 0 if self.every_scale else self.layout.scales // 2
        cdef int last = self.layout.scales - 1 if self.every_scale else first
        cdef int count = self._write(sketch, scope, first, last, keys)
        self._write_heading(parts, scope, keys + count - 1)
        return count + write_particulars(parts, scope, keys + count)

    cdef int to_search(
        self, const uint8_t* sketch, const Parts* parts, uint64_t scope, uint64_t* keys
    ) noexcept nogil:
        """Writes the keys that a document is looked up by, and says how many."""
        cdef double weight = row_weight(sketch)
        cdef int64_t first = 0, last = self.layout.scales - 1, to_middle
        if not weight > 0:
            return 0
        if not self.every_scale:
            # Similarity is at most the ratio of two weights, so a match's weight is close to this
            # one, and only some of our scales can be its middle one.
            to_middle = self.layout.scales // 2 - <int64_t> row_scale(sketch)
            first = max(first, first_scale(&self.layout, weight / self.threshold) + to_middle)
            last = min(last, first_scale(&self.layout, weight * self.threshold) + to_middle)
        if first > last:  # only a damaged sketch
            return self._write(sketch, scope, 0, -1, keys)
        cdef int count = self._write(sketch, scope, first, last, keys)
        count += self._write_heading(parts, scope, keys + count)
        return count + write_particulars(parts, scope, keys + count)

    cdef bint _write_heading(
        self, const Parts* parts, uint64_t scope, uint64_t* key
    ) noexcept nogil:
        """Says whether it has a key."""
        cdef const Heading* heading = <Heading*> parts.heading
        if self.bands < FEWEST_BANDS_FOR_HEADING or not heading or not heading.words[0]:
            return False
        key[0] = as_key(mix(heading.digest + mix(scope + BAND_STEP)))
        return True

    cdef int _write(
        self, const uint8_t* sketch, uint64_t scope, int first, int last, uint64_t* keys
    ) noexcept nogil:
        """The fingerprint's key, then those of the sketch's `first` to `last` scale."""
        cdef const uint8_t* end = sketch + self.layout.row_bytes
        cdef const uint8_t* samples
        cdef uint64_t salt, hashed
        cdef unsigned int bit, left
        cdef int position, band, count = 1
        keys[0] = as_key(mix(row_fingerprint(sketch) ^ scope))
        for position in range(first, last + 1):
            samples = sketch + ROW_SAMPLES_AT + position * self.layout.scale_bytes
            salt = mix(scope + mix(<int64_t> row_scale(sketch) + position))
            bit = 0
            for band in range(self.bands):
                salt += BAND_STEP
                hashed, left = salt, self.band_bits
                while left > PIECE_BITS:
                    hashed = mix(hashed ^ read_bits(samples, bit, PIECE_BITS, end))
                    bit += PIECE_BITS
                    left -= PIECE_BITS
                keys[count] = as_key(mix(hashed ^ read_bits(samples, bit, left, end)))
                bit += left
                count += 1
        return count


cdef inline bint write_particulars(const Parts* parts, uint64_t scope, uint64_t* key) noexcept nogil:
    """Says whether it has that key."""
    if parts.facts:
        key[0] = as_key(mix(particulars(parts) + mix(scope - BAND_STEP)))
    return parts.facts != NULL


def id_keys(list ids):
    return np.array([id_key(id) for id in ids], np.uint64)


cdef uint64_t id_key(bytes id) noexcept:
    cdef const uint8_t* data = <const uint8_t*> PyBytes_AS_STRING(id)
    cdef Py_ssize_t at, size = len(id)
    cdef uint64_t hashed = mix(BAND_STEP + size)
    for at in range(0, size, PIECE_BITS // 8):
        hashed = mix(hashed ^ read_bits(data + at, 0, PIECE_BITS, data + size))
    return as_key(hashed)


cdef inline uint64_t read_bits(
    const uint8_t* data, unsigned int first_bit, unsigned int bits, const uint8_t* end
) noexcept nogil:
    cdef const uint8_t* start = data + first_bit // 8
    cdef uint64_t word = 0
    if end - start >= 8:
        memcpy(&word, start, 8)
    else:
        memcpy(&word, start, end - start)
    return word >> first_bit % 8 & (1ULL << bits) - 1


cdef inline uint64_t as_key(uint64_t hashed) noexcept nogil:
    return key_of(hashed) or 1ULL << OFFSET_BITS


# The band table
# --------------
# Open addressing by cache line. A key's home line keeps the order of keys. A line fills from the
# front, a full one spills into the next, and zero is a free slot.

cdef struct Lines:
    uint64_t* slots
    uint64_t count


@cython.final
cdef class BandTable:
    """Holds the newest BUCKET_DEPTH entries of each key.

    It has more than `size` slots. The caller must leave one free, since a search ends there.
    """

    cdef readonly object slots
    cdef Lines lines

    def __init__(self, Py_ssize_t size):
        self.slots = new_lines(size // LINE_WORDS + 1).reshape(-1)
        cdef uint64_t[::1] slots = self.slots
        self.lines = Lines(&slots[0], slots.shape[0] // LINE_WORDS)

    def add(self, const uint64_t[::1] entries):
        """Inserts the entries that are not zero."""
        if entries.shape[0]:
            self._insert_all(&entries[0], entries.shape[0])

    def add_originals(self, list originals, Keys keys, uint64_t first_offset):
        cdef Arena arena = Arena()
        cdef Py_ssize_t i, k, count = len(originals), each = keys.per_original
        cdef uint64_t* entries = <uint64_t*> arena.zeros(count * each * sizeof(uint64_t))
        cdef Original entry
        for i, entry in enumerate(originals):
            if kind_of(entry) in (VERSION, TOMBSTONE):
                continue
            written = keys.to_insert(entry.fixed, &entry.parsed, entry.scope, entries + i * each)
            for k in range(written):
                entries[i * each + k] |= first_offset + i
        self._insert_all(entries, count * each)

    def around(self, uint64_t low, uint64_t high):
        """The slots that hold every entry from `low` to `high`, among others and zeros."""
        cdef Py_ssize_t count = self.lines.count
        cdef Py_ssize_t first = range_of(low, count), last = range_of(high, count)
        # A full line may have spilt into the next, and the last into the first.
        while self.lines.slots[(last % count + 1) * LINE_WORDS - 1]:
            last += 1
        start, end = first * LINE_WORDS, min(last + 1, first + count) * LINE_WORDS
        wrapped = max(end, len(self.slots)) - len(self.slots)
        return np.concatenate([self.slots[start:end], self.slots[:wrapped]])

    cdef void _insert_all(self, const uint64_t* entries, Py_ssize_t count) noexcept:
        cdef Py_ssize_t i
        with nogil:
            for i in range(-LOOKAHEAD, count):
                if i + LOOKAHEAD < count:
                    prefetch(home_line(self.lines, entries[i + LOOKAHEAD]))
                if i >= 0 and entries[i]:
                    insert(self.lines, entries[i])


cdef inline uint64_t* home_line(Lines lines, uint64_t key) noexcept nogil:
    return lines.slots + range_of(key, lines.count) * LINE_WORDS


cdef inline uint64_t* next_line(Lines lines, uint64_t* line) noexcept nogil:
    line += LINE_WORDS
    return line if line < lines.slots + lines.count * LINE_WORDS else lines.slots


cdef inline bint line_has(const uint64_t* line, uint64_t key) noexcept nogil:
    """Without branches, since most lines lack the key. Only zero less one sets the top bit."""
    cdef uint64_t bits = 0
    cdef int k
    for k in range(LINE_WORDS):
        bits |= ((line[k] ^ key) >> OFFSET_BITS) - 1
    return bits >> 63


cdef inline int find(Lines lines, uint64_t key, uint64_t** slots) noexcept nogil:
    """Points `slots` to the key's entries, in no order, and says how many there are."""
    cdef uint64_t* line = home_line(lines, key)
    cdef int k, found = 0
    while True:
        if line_has(line, key):
            for k in range(LINE_WORDS):
                if key_of(line[k]) == key:
                    slots[found] = line + k
                    found += 1
        if not line[LINE_WORDS - 1] or found == BUCKET_DEPTH:
            return found
        line = next_line(lines, line)


cdef inline void insert(Lines lines, uint64_t entry) noexcept nogil:
    cdef uint64_t* slots[BUCKET_DEPTH]
    cdef uint64_t* line = home_line(lines, entry)
    cdef uint64_t* oldest
    cdef int k, taken = 0
    if line[LINE_WORDS - 1] and find(lines, key_of(entry), slots) == BUCKET_DEPTH:
        oldest = slots[0]
        for k in range(1, BUCKET_DEPTH):
            if slots[k][0] < oldest[0]:
                oldest = slots[k]
        oldest[0] = entry
        return
    while line[LINE_WORDS - 1]:
        line = next_line(lines, line)
    for k in range(LINE_WORDS):
        taken += line[k] != 0
    line[taken] = entry


# The id table
# ------------

@cython.final
cdef class IdTable:
    """The id key of each offset of the open segment. Unlike a band table, it drops no entry.

    It is a chained hash table. The chains are made at the first look-up, which most streams never
    need.
    """

    cdef uint64_t[::1] _keys
    cdef int32_t[::1] _newest, _older  # a chain's first offset, and each offset's next; -1 ends it
    cdef Py_ssize_t _count, _chained

    def __init__(self):
        self._keys = np.empty(1, np.uint64)
        self._newest = self._older = np.empty(0, np.int32)

    @property
    def nbytes(self):
        return 8 * (self._count + self._newest.shape[0])

    def add(self, list originals):
        cdef Original original
        cdef Py_ssize_t end = self._count + len(originals)
        if end > self._keys.shape[0]:
            larger = np.empty(end + end // 4, np.uint64)
            larger[: self._count] = self._keys.base[: self._count]
            self._keys = larger
        for original in originals:
            self._keys[self._count] = id_key(original.id)
            self._count += 1

    def find(self, const uint64_t[::1] keys, const int64_t[::1] lowest, bint newest_only):
        """The offsets that have any of these keys, each from its `lowest` on if those are given."""
        cdef Py_ssize_t i, offset
        self._chain()
        offsets = []
        for i in range(keys.shape[0]):
            offset = self._newest[range_of(keys[i], self._newest.shape[0])]
            while offset >= 0 and (lowest is None or offset >= lowest[i]):
                if self._keys[offset] == keys[i]:
                    offsets.append(offset)
                    if newest_only:
                        break
                offset = self._older[offset]
        return np.array(offsets, np.int64)

    def keys_at(self, offsets):
        return self._keys.base[offsets]

    def sorted_entries(self):
        return sort_hashed(self._keys.base[: self._count] | np.arange(self._count, dtype=np.uint64))

    cdef _chain(self):
        cdef Py_ssize_t offset, chain, size = self._keys.shape[0]
        if self._newest.shape[0] != size:
            self._newest, self._older = np.full((2, size), -1, np.int32)
            self._chained = 0
        for offset in range(self._chained, self._count):
            chain = range_of(self._keys[offset], size)
            self._older[offset] = self._newest[chain]
            self._newest[chain] = offset
        self._chained = self._count


# The Bloom filter
# ----------------
# All the bits of a key are in one cache line, one in each word. Lines keep the order of keys, so
# joining neighbouring lines gives the filter of half the size, and a run of lines can be used
# alone. Below, `lines` is such a run: it starts at line `first` of a filter of `total` lines.

def fill_bloom(const uint64_t[::1] entries, uint64_t[:, ::1] lines, uint64_t total, uint64_t first):
    cdef Py_ssize_t i, word
    cdef uint64_t bits, place
    cdef uint64_t* line
    with nogil:
        for i in range(entries.shape[0]):
            place = range_of(entries[i], total) - first
            if place >= <uint64_t> lines.shape[0]:
                raise ValueError("the entries of a segment are out of order")
            line = &lines[place, 0]
            bits = mix(key_of(entries[i]))
            for word in range(LINE_WORDS):
                line[word] |= 1ULL << (bits >> 6 * word & 63)


def pass_bloom(
    const uint64_t[::1] entries, const uint64_t[:, ::1] lines, uint64_t total, uint64_t first
):
    """The entries whose keys may be present. `lines` must cover every key."""
    passed = np.empty(entries.shape[0], np.uint64)
    cdef uint64_t[::1] out = passed
    cdef Py_ssize_t i, found = 0, count = entries.shape[0]
    cdef uint64_t bits
    cdef const uint64_t* line
    with nogil:
        for i in range(-LOOKAHEAD, count):
            if i + LOOKAHEAD < count:
                prefetch(&lines[range_of(entries[i + LOOKAHEAD], total) - first, 0])
            if i < 0:
                continue
            line, bits = &lines[range_of(entries[i], total) - first, 0], mix(key_of(entries[i]))
            # Half of the line is enough to turn nearly every key away.
            if has_four_bits(line, bits) and has_four_bits(line + 4, bits >> 6 * 4):
                out[found] = entries[i]
                found += 1
    return passed[:found]


cdef inline bint has_four_bits(const uint64_t* words, uint64_t bits) noexcept nogil:
    cdef uint64_t present = 1
    cdef int word
    for word in range(4):
        present &= words[word] >> (bits >> 6 * word & 63)
    return present
