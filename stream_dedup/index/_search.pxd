from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from stream_dedup.index._hashing cimport BUCKET_LIMIT


cdef class Search:
    cdef readonly object keys, horizons
    # Document i has the probes from starts[i] up to starts[i + 1], its fingerprint's first.
    cdef int32_t[::1] starts
    # Per probe: its key, its document, how many live originals it found, and the last of them.
    cdef uint64_t[::1] probe_keys
    cdef int32_t[::1] documents
    cdef uint8_t[::1] counts
    cdef int32_t[::1] last_found
    # Per find: the original's number, and the same probe's find before it.
    cdef int64_t[::1] numbers
    cdef int32_t[::1] found_before
    cdef int32_t finds
    cdef const int64_t[::1] _horizons
    cdef const uint8_t[:, ::1] _sketches
    cdef int _scales

    cdef int _make_room(self) except -1 nogil
    cdef void _note(self, Py_ssize_t probe, int64_t number) noexcept nogil


cdef inline bint is_full(Search search, Py_ssize_t probe, int more) noexcept nogil:
    """A fingerprint's bucket never is, so that an exact repeat is always found."""
    return (
        search.counts[probe] + more > BUCKET_LIMIT
        and probe != search.starts[search.documents[probe]]
    )
