from libc.stdint cimport int64_t, uint8_t, uint64_t

from stream_dedup.sketch._row cimport Layout

cdef enum:
    SIGNATURE_WORDS = 4


cdef struct Signature:
    uint64_t words[SIGNATURE_WORDS]


cdef struct Slot:
    uint64_t tag  # the original's number plus one, over the low 16 bits of its first scale
    Signature signature


cdef class Prefilter:
    cdef readonly object slots
    cdef Slot* _slots
    cdef uint64_t _count
    cdef Layout _layout
    cdef uint64_t _mask
    cdef int _fold, _most_unequal

    cdef void sign(self, const uint8_t* sketch, Signature* signatures) noexcept nogil
    cdef bint rules_out_number(
        self, const uint8_t* sketch, const Signature* signatures, int64_t number
    ) noexcept nogil
    cdef bint rules_out(self, const uint8_t* sketch, const uint8_t* original) noexcept nogil
    cdef int _position(self, const uint8_t* sketch, uint64_t first_scale) noexcept nogil
    cdef Signature _signature(self, const uint8_t* sketch, int position) noexcept nogil
    cdef bint _too_far(self, const Signature* a, const Signature* b) noexcept nogil
