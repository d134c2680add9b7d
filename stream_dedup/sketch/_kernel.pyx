"""Weighted sets to rows, a whole batch in one stretch without the GIL."""

import numpy as np

from stream_dedup.errors import DocumentError
from stream_dedup.features.document import HEAVIEST, LIGHTEST
from stream_dedup.features.text_options import GUARDS

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int64_t, uint8_t, uint64_t

from stream_dedup.sketch._row cimport Layout, estimate, layout_of

cdef extern from "features/documents.h" nogil:
    const char* DOCUMENTS_CAPSULE

    ctypedef struct Documents:
        size_t count

    ctypedef struct SetView:
        const uint64_t* hashes
        const double* weights
        size_t count

    ctypedef struct Features:
        pass

    bint read_document(const Documents*, size_t position, Features* scratch, SetView* found)
    void free_features(Features* scratch)

cdef extern from "sketch/guards.h" nogil:
    cdef enum outcome:
        SKETCHED, NO_MEMORY, BAD_WEIGHT, UNTYPICAL_WEIGHT
    enum: TYPICAL_RANGE

    ctypedef struct Method:
        Layout layout
        uint64_t seed
        bint independent

    ctypedef struct Scratch:
        pass

    ctypedef outcome (*Sketch)(
        const Method*, Scratch*, const uint64_t*, const double*, size_t, uint8_t*
    ) noexcept

    Sketch sketch_path(const char* name)
    void free_scratch(Scratch* scratch)
    outcome write_guards(
        Sketch, const Method*, Scratch*, const Documents*, size_t position, Features*, uint8_t* row
    )
    int row_refusing_guard(const Layout*, const uint8_t* a, const uint8_t* b, double threshold)

# What this CPU can run, the fastest first. All give the same bits.
PATHS = tuple(name for name in ("avx512", "avx2", "portable") if sketch_path(name.encode()))


cdef class Rows:
    """One call's result, and its scratch memory."""

    cdef uint8_t[:, ::1] written
    cdef Scratch scratch
    cdef Features features

    def __cinit__(self, Py_ssize_t count, int row_bytes):
        self.written = np.zeros((count, row_bytes), np.uint8)

    def __dealloc__(self):
        free_scratch(&self.scratch)
        free_features(&self.features)


cdef class Kernel:
    """It never changes, so threads may share it."""

    cdef Method method
    cdef Sketch sketch

    def __cinit__(self, settings, str path=PATHS[0]):
        self.method.layout = layout_of(settings)
        self.method.seed = settings.seed
        self.method.independent = settings.reduction == "independent"
        self.sketch = sketch_path(path.encode())
        if not self.sketch:
            raise ValueError(f"this CPU has no {path} path")

    def sketch_documents(self, pinned):
        cdef const Documents* documents = <Documents*>PyCapsule_GetPointer(
            pinned.capsule(), DOCUMENTS_CAPSULE
        )
        cdef Py_ssize_t i, count = documents.count
        cdef Rows rows = Rows(count, self.method.layout.row_bytes)
        cdef SetView features
        with nogil:
            for i in range(count):
                if not read_document(documents, i, &rows.features, &features):
                    raise MemoryError
                self.write_row(rows, i, features)
                check(i, write_guards(
                    self.sketch, &self.method, &rows.scratch, documents, i, &rows.features,
                    &rows.written[i, 0],
                ))
        return rows.written.base

    def sketch_hashed(
        self, const uint64_t[::1] hashes, const double[::1] weights, const int64_t[::1] offsets
    ):
        """The caller has checked that the offsets rise and stay within both arrays."""
        cdef Py_ssize_t i, count = len(offsets) - 1
        cdef Rows rows = Rows(count, self.method.layout.row_bytes)
        cdef SetView features
        with nogil:
            for i in range(count):
                features.hashes = &hashes[offsets[i]]
                features.weights = &weights[offsets[i]]
                features.count = offsets[i + 1] - offsets[i]
                self.write_row(rows, i, features)
        return rows.written.base

    def estimate(self, a, b):
        return estimate(&self.method.layout, self.checked(a), self.checked(b))

    def refusing_guard(self, a, b, double threshold):
        guard = row_refusing_guard(&self.method.layout, self.checked(a), self.checked(b), threshold)
        return (None, *GUARDS)[guard]

    cdef const uint8_t* checked(self, row) except NULL:
        if not isinstance(row, bytes) or len(<bytes>row) != self.method.layout.row_bytes:
            raise DocumentError(f"a sketch's row must be {self.method.layout.row_bytes} bytes")
        return <bytes>row

    cdef int write_row(self, Rows rows, Py_ssize_t position, SetView features) except -1 nogil:
        cdef uint8_t* row = &rows.written[position, 0]
        return check(position, self.sketch(
            &self.method, &rows.scratch, features.hashes, features.weights, features.count, row
        ))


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
