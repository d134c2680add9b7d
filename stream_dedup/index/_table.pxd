from libc.stdint cimport uint64_t


cdef class Table:
    cdef readonly object slots
    cdef uint64_t* _slots
    cdef uint64_t _size

    cdef void expect(self, uint64_t key) noexcept nogil
    cdef void insert(self, uint64_t entry) noexcept nogil
    cdef int find(self, uint64_t key, uint64_t* places) noexcept nogil
