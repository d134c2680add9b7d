from libc.stdint cimport uint8_t, uint64_t

from stream_dedup.sketch._row cimport Layout


cdef class Keys:
    cdef Layout layout
    cdef double threshold
    cdef int bands, band_bits
    cdef bint every_scale
    cdef readonly int per_original, most_per_search

    cdef int to_insert(self, const uint8_t* sketch, uint64_t scope, uint64_t* keys) noexcept nogil
    cdef int to_search(self, const uint8_t* sketch, uint64_t scope, uint64_t* keys) noexcept nogil
    cdef int _write(
        self, const uint8_t* sketch, uint64_t scope, int first, int last, uint64_t* keys
    ) noexcept nogil
