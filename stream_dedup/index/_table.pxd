from libc.stdint cimport uint64_t

from stream_dedup.index._hashing cimport (
    BUCKET_LIMIT, LINE_WORDS, PLACE_BITS, key_of, spread
)

# A line fills from the front, and a full one spills into the next. Each is tested whole and
# without branches, since most hold nothing of interest.


cdef struct Lines:
    uint64_t* slots
    uint64_t count


cdef class Table:
    cdef readonly object slots
    cdef Lines lines


cdef inline uint64_t* home_line(Lines lines, uint64_t key) noexcept nogil:
    return lines.slots + spread(key, lines.count) * LINE_WORDS


cdef inline uint64_t* next_line(Lines lines, uint64_t* line) noexcept nogil:
    line += LINE_WORDS
    return line if line < lines.slots + lines.count * LINE_WORDS else lines.slots


cdef inline bint holds(const uint64_t* line, uint64_t key) noexcept nogil:
    cdef uint64_t borrows = 0
    cdef int k
    for k in range(LINE_WORDS):
        borrows |= ((line[k] ^ key) >> PLACE_BITS) - 1
    return borrows >> 63


cdef inline int find(Lines lines, uint64_t key, uint64_t** slots) noexcept nogil:
    """Points to the key's entries, at most BUCKET_LIMIT + 1 in no order, and says how many."""
    cdef uint64_t* line = home_line(lines, key)
    cdef int k, found = 0
    while True:
        if holds(line, key):
            for k in range(LINE_WORDS):
                if key_of(line[k]) == key:
                    slots[found] = line + k
                    found += 1
        if not line[LINE_WORDS - 1] or found > BUCKET_LIMIT:
            return found
        line = next_line(lines, line)


cdef inline void insert(Lines lines, uint64_t entry) noexcept nogil:
    cdef uint64_t* slots[BUCKET_LIMIT + 1]
    cdef uint64_t* line = home_line(lines, entry)
    cdef uint64_t* oldest
    cdef int k, taken = 0
    # One entry over the limit is all it takes to know that a bucket is full.
    if line[LINE_WORDS - 1] and find(lines, key_of(entry), slots) > BUCKET_LIMIT:
        oldest = slots[0]
        for k in range(1, BUCKET_LIMIT + 1):
            if slots[k][0] < oldest[0]:
                oldest = slots[k]
        oldest[0] = entry
        return
    while line[LINE_WORDS - 1]:
        line = next_line(lines, line)
    for k in range(LINE_WORDS):
        taken += line[k] != 0
    line[taken] = entry
