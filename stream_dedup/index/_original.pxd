# An original's row: these fields, then its sketch. See originals.py.

from libc.stdint cimport int64_t, uint8_t, uint64_t


cdef packed struct Original:
    int64_t time
    int64_t arrival  # a renewed original is entered again under a new number, but keeps this
    uint64_t scope


cdef inline const uint8_t* sketch_of(const Original* original) noexcept nogil:
    return <const uint8_t*> (original + 1)
