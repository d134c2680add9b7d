"""Weighted sets to rows, a whole batch in one stretch without the GIL."""

import numpy as np

from stream_dedup.errors import DocumentError
from stream_dedup.features.document import HEAVIEST, LIGHTEST

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from stream_dedup.features._extract cimport Batch, Extractor, SetView
from stream_dedup.sketch._row cimport Layout, estimate, layout_of

cdef extern from "sketch/sketch.h" nogil:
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

# What this CPU can run, the fastest first. All give the same bits.
PATHS = tuple(name for name in ("avx512", "avx2", "portable") if sketch_path(name.encode()))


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

    def sketch_documents(self, Extractor extractor, documents):
        cdef Batch batch = Batch(extractor, documents)
        cdef Py_ssize_t i, count = len(batch.documents)
        cdef uint8_t[:, ::1] rows = np.zeros((count, self.method.layout.row_bytes), np.uint8)
        cdef SetView features
        cdef Scratch scratch
        memset(&scratch, 0, sizeof(scratch))
        try:
            with nogil:
                for i in range(count):
                    batch.view(i, &features)
                    self.write_row(&scratch, features, &rows[i, 0], i)
        finally:
            free_scratch(&scratch)
        return rows.base

    def sketch_hashed(
        self, const uint64_t[::1] hashes, const double[::1] weights, const int64_t[::1] offsets
    ):
        """The caller has checked that the offsets rise and stay within both arrays."""
        cdef Py_ssize_t i, count = len(offsets) - 1
        cdef uint8_t[:, ::1] rows = np.zeros((count, self.method.layout.row_bytes), np.uint8)
        cdef SetView features
        cdef Scratch scratch
        memset(&scratch, 0, sizeof(scratch))
        try:
            with nogil:
                for i in range(count):
                    features.hashes = &hashes[offsets[i]]
                    features.weights = &weights[offsets[i]]
                    features.count = offsets[i + 1] - offsets[i]
                    self.write_row(&scratch, features, &rows[i, 0], i)
        finally:
            free_scratch(&scratch)
        return rows.base

    def estimate(self, bytes a not None, bytes b not None):
        if not len(a) == len(b) == self.method.layout.row_bytes:
            raise ValueError("a row has the wrong length")
        return estimate(&self.method.layout, <const uint8_t*>a, <const uint8_t*>b)

    cdef int write_row(
        self, Scratch* scratch, SetView features, uint8_t* row, Py_ssize_t position
    ) except -1 nogil:
        cdef outcome result = self.sketch(
            &self.method, scratch, features.hashes, features.weights, features.count, row
        )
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
