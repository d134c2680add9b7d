# The C interface of this package, which the sketch kernel may use: see documents.h.

from libc.stdint cimport uint8_t, uint32_t, uint64_t

cdef extern from "features/documents.h" nogil:
    cdef enum weighting:
        BY_COUNT, BINARY, BY_LOG

    ctypedef struct Buffer:
        uint8_t* u8
        uint32_t* u32

    ctypedef struct Characters:
        const uint32_t* entries
        const uint32_t* replacements
        const uint8_t* cases
        bint with_symbols, without_accents, by_character

    ctypedef struct Rewrites:
        const void* entities
        size_t entity_count
        bint quotes, links, mentions, hyphens

    ctypedef struct IdfLookup:
        const uint64_t* hashes
        const float* weights
        const uint32_t* directory
        int shift
        float unseen

    ctypedef struct ListedWords:
        const uint64_t* slots
        uint64_t multiplier

    ctypedef struct Rules:
        Rewrites rewrites
        Characters characters
        IdfLookup idf
        ListedWords listed
        bint merges_numbers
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
        bint is_minor

    ctypedef struct SetView:
        const uint64_t* hashes
        const double* weights
        size_t count

    ctypedef struct Document:
        size_t first_field, end_field
        SetView given
        size_t blocks
        bint is_page
        Text heading, title, other_text
        uint32_t site, own_text_hash
        SetView images

    ctypedef struct Documents:
        const Rules* rules
        Field* fields
        Document* each
        size_t count

    ctypedef struct Folded:
        Buffer bytes

    ctypedef struct Features:
        Buffer edges
        Folded folded

    bint reserve(Buffer* buffer, size_t count, size_t each)
    bint read_document(const Documents*, size_t position, Features*, SetView* found, void* counts)
    bint read_words(const Rules*, Features* scratch, Text text, size_t* count)
    void free_features(Features* scratch)


cdef class PinnedDocuments:
    cdef Documents documents
    cdef Buffer fields
    cdef size_t field_count
    cdef list kept
    cdef bint has_pages

    cdef add_fields(self, Py_ssize_t position, document)
    cdef add_field(self, Py_ssize_t position, object text, double weight)
    cdef locate(self, Document* document, located)
    cdef add_mapping(self, Py_ssize_t position, object mapping)
