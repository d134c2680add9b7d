# What the band tables share. An entry is 64 bits: a 40-bit key over a 24-bit place in its
# segment. Keys are passed around already shifted, and are never zero.

from libc.stdint cimport uint64_t

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void*) noexcept nogil

cdef enum:
    PLACE_BITS = 24
    # A bucket with more live originals than this is full, and is passed over.
    BUCKET_LIMIT = 16
    LINE_WORDS = 8
    # How far ahead to ask for cache lines.
    LOOKAHEAD = 24


cdef inline uint64_t key_of(uint64_t entry) noexcept nogil:
    return entry >> PLACE_BITS << PLACE_BITS


cdef inline uint64_t mix(uint64_t value) noexcept nogil:
    value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9ULL
    value = (value ^ (value >> 27)) * 0x94D049BB133111EBULL
    return value ^ (value >> 31)


cdef inline uint64_t spread(uint64_t key, uint64_t count) noexcept nogil:
    """A position below `count` that keeps the order of keys."""
    return (key >> 32) * count >> 32
