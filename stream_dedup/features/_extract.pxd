from libc.stdint cimport uint32_t, uint64_t


cdef extern from "features/features.h" nogil:
    cdef enum weighting:
        BY_COUNT, BINARY, BY_LOG

    ctypedef struct Buffer:
        uint64_t* u64
        double* f64

    ctypedef struct Characters:
        const uint32_t* entries
        const uint32_t* replacements

    ctypedef struct IdfLookup:
        const uint64_t* hashes
        const float* weights
        const uint32_t* directory
        int shift
        float unseen

    ctypedef struct Rules:
        Characters characters
        IdfLookup idf
        size_t shingle
        weighting weighting
        uint64_t scatter

    ctypedef struct Text:
        const void* data
        size_t length
        int width

    ctypedef struct Field:
        Text text
        double weight

    ctypedef struct Features:
        size_t count
        Buffer hashes, weights

    bint reserve(Buffer* buffer, size_t count, size_t each)
    bint extract(const Rules* rules, Features* features, const Field* fields, size_t count)
    void free_features(Features* features)


ctypedef struct SetView:
    const uint64_t* hashes
    const double* weights
    size_t count


ctypedef struct Entry:
    size_t first_field, end_field
    SetView given  # by a mapping, which has no fields


cdef class Extractor:
    cdef Rules rules
    cdef list tables


cdef class Batch:
    cdef Extractor extractor
    cdef tuple documents
    cdef list borrowed
    cdef Entry* entries
    cdef Buffer fields
    cdef size_t field_count
    cdef Features features

    cdef add_field(self, object text, double weight)
    cdef add_mapping(self, Py_ssize_t position, object mapping)
    cdef int view(self, Py_ssize_t position, SetView* found) except -1 nogil
