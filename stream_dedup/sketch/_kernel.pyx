# distutils: sources = stream_dedup/sketch/keep_minima.c stream_dedup/sketch/path_avx512.c stream_dedup/sketch/path_avx2.c stream_dedup/sketch/path_neon.c stream_dedup/sketch/path_portable.c
"""Weighted sets to rows, a whole batch in one stretch without the GIL."""

from stream_dedup.errors import DocumentError
from stream_dedup.features.document import HEAVIEST, LIGHTEST
from stream_dedup.sketch.parts import DIFFERENCES

from cpython.bytearray cimport PyByteArray_AS_STRING
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t, uint64_t

from stream_dedup.features._extract cimport Document, Documents, Features, PinnedDocuments, SetView
from stream_dedup.sketch._row cimport *

cdef extern from "sketch/path.h" nogil:
    cdef enum outcome:
        SKETCHED, NO_MEMORY, BAD_WEIGHT, UNTYPICAL_WEIGHT
    enum: TYPICAL_RANGE, FACTS_MARK, HEADING_MARK, SURROUNDINGS_MARK

    ctypedef struct Facts:
        pass

    ctypedef struct Surroundings:
        pass

    ctypedef struct Method:
        Layout layout
        uint64_t seed
        bint independent

    ctypedef struct Scratch:
        Features features

    ctypedef struct Path:
        outcome (*sketch_set)(const Method*, Scratch*, SetView, uint8_t* row) noexcept nogil
        outcome (*sketch_document)(
            const Method*, Scratch*, const Documents*, size_t position, uint8_t* row, Facts*, uint64_t*
        ) noexcept nogil

    const Path* find_path(const char* name)
    bint write_heading(const Documents*, size_t position, Features*, uint8_t* row, Heading* out)
    bint write_surroundings(const Documents*, size_t position, Features*, Surroundings* out)
    void free_scratch(Scratch* scratch)
    size_t scratch_bytes(const Scratch* scratch)

# What this CPU can run, the fastest first. All give the same bits.
PATHS = tuple(name for name in ("avx512", "avx2", "neon", "portable") if find_path(name.encode()))


cdef enum:
    MOST_SPARE_BYTES = 1 << 20


cdef class Workspace:
    """Scratch memory, for one call at a time."""

    cdef Scratch scratch

    def __dealloc__(self):
        free_scratch(&self.scratch)


cdef class Kernel:
    """Gives rows joined in a bytearray. Threads may share it."""

    cdef Workspace spare  # from an earlier call: to make one costs a third of a short document
    cdef Method method
    cdef const Path* path
    cdef bint guards_texts  # whether documents other than pages get the heading guard

    def __cinit__(self, settings, str path=PATHS[0]):
        self.method.layout = layout_of(settings)
        self.method.seed = settings.seed
        self.method.independent = settings.reduction == "independent"
        self.guards_texts = "heading" in settings.require
        self.path = find_path(path.encode())
        if not self.path:
            raise ValueError(f"this CPU has no {path} path")

    def sketch_documents(
        self, PinnedDocuments pinned not None, bint with_facts=False, uint64_t[::1] routes=None
    ):
        """The rows, and each one's parts if any may have some. A document that is no text has none.

        If `routes` is given, it receives each document's route.
        """
        cdef const Documents* documents = &pinned.documents
        cdef Py_ssize_t i, count = documents.count
        cdef Py_ssize_t width = self.method.layout.row_bytes
        if routes is not None and len(routes) != count:
            raise ValueError("there must be a route for each document")
        cdef Workspace work = self.borrow()
        rows = bytearray(count * width)
        cdef uint8_t* out = <uint8_t*>PyByteArray_AS_STRING(rows)
        places = bytearray(count * sizeof(Facts*))
        cdef Facts** facts = <Facts**>PyByteArray_AS_STRING(places)
        cdef bint has_parts = with_facts or pinned.has_pages or self.guards_texts
        cdef list parts = [b""] * count if has_parts else None
        for i in range(count if with_facts else 0):
            if documents.each[i].first_field < documents.each[i].end_field:
                part = parts[i] = PyBytes_FromStringAndSize(NULL, 1 + sizeof(Facts))
                PyBytes_AS_STRING(part)[0] = <char>FACTS_MARK
                facts[i] = <Facts*>(PyBytes_AS_STRING(part) + 1)
        with nogil:
            for i in range(count):
                check(i, self.path.sketch_document(
                    &self.method, &work.scratch, documents, i, out + i * width, facts[i],
                    NULL if routes is None else &routes[i],
                ))
        cdef Features* scratch = &work.scratch.features
        cdef const Document* document
        cdef Heading heading
        cdef Surroundings around
        for i in range(count if has_parts else 0):
            document = documents.each + i
            if document.first_field == document.end_field or not row_weight(out + i * width):
                parts[i] = b""
                continue
            if document.is_page or self.guards_texts:
                if not write_heading(documents, i, scratch, out + i * width, &heading):
                    raise MemoryError
                parts[i] = bytes([HEADING_MARK]) + (<char*>&heading)[:sizeof(heading)] + parts[i]
            if document.is_page and with_facts:
                if not write_surroundings(documents, i, scratch, &around):
                    raise MemoryError
                parts[i] += bytes([SURROUNDINGS_MARK]) + (<char*>&around)[:sizeof(around)]
        self.give_back(work)
        return rows, parts

    def sketch_hashed(
        self, const uint64_t[::1] hashes, const double[::1] weights, const int64_t[::1] offsets
    ):
        """The caller has checked that the offsets rise and stay within both arrays."""
        cdef Py_ssize_t i, count = len(offsets) - 1
        cdef Py_ssize_t width = self.method.layout.row_bytes
        cdef Workspace work = self.borrow()
        rows = bytearray(count * width)
        cdef uint8_t* out = <uint8_t*>PyByteArray_AS_STRING(rows)
        cdef SetView features
        with nogil:
            for i in range(count):
                features.hashes = &hashes[offsets[i]]
                features.weights = &weights[offsets[i]]
                features.count = offsets[i + 1] - offsets[i]
                check(i, self.path.sketch_set(
                    &self.method, &work.scratch, features, out + i * width
                ))
        self.give_back(work)
        return rows

    def estimate(self, a, b):
        return estimate(&self.method.layout, self.checked(a), self.checked(b))

    def difference(self, earlier, later, double threshold, guard):
        cdef const uint8_t* a = self.checked(earlier)
        cdef const uint8_t* b = self.checked(later)
        tails = earlier[self.method.layout.row_bytes :], later[self.method.layout.row_bytes :]
        cdef Parts of_a = parts_in(tails[0]), of_b = parts_in(tails[1])
        found = row_difference(
            &self.method.layout, a, &of_a, b, &of_b, threshold, content_guard(guard)
        )
        return (None, *DIFFERENCES)[found]

    cdef Workspace borrow(self):
        """Under the GIL, so no two threads get the same."""
        cdef Workspace work = self.spare
        self.spare = None
        return Workspace() if work is None else work

    cdef give_back(self, Workspace work):
        if scratch_bytes(&work.scratch) <= MOST_SPARE_BYTES:
            self.spare = work

    cdef const uint8_t* checked(self, row) except NULL:
        cdef Py_ssize_t width = self.method.layout.row_bytes
        cdef Parts parts
        cdef Py_ssize_t extra = len(<bytes>row) - width if isinstance(row, bytes) else -1
        if extra < 0 or read_parts(<const uint8_t*><bytes>row + width, extra, &parts) < <size_t>extra:
            raise DocumentError(f"a sketch's row must be {width} bytes")
        return <bytes>row


cdef int check(Py_ssize_t position, outcome result) except -1 nogil:
    if result != SKETCHED:
        with gil:
            raise failure(result, position)
    return 0


cdef failure(outcome result, Py_ssize_t position):
    if result == BAD_WEIGHT:
        return DocumentError(
            "weights must be finite numbers, zero or more, "
            f"the largest from {LIGHTEST:g} to {HEAVIEST:g}",
            position,
        )
    if result == UNTYPICAL_WEIGHT:
        return DocumentError(
            f"with a single scale, the total weight must be within {<int>TYPICAL_RANGE} times "
            "typical_weight",
            position,
        )
    return MemoryError()
