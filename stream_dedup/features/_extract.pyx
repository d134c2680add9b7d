"""Documents to weighted sets, in two steps: note where the texts lie, then work without the GIL."""

import secrets
from collections.abc import Mapping

import numpy as np

from stream_dedup.errors import DocumentError
from stream_dedup.features.characters import kernel_tables
from stream_dedup.features.document import Fields
from stream_dedup.features.weighted_set import WeightedSet

from cpython.unicode cimport PyUnicode_DATA, PyUnicode_GET_LENGTH, PyUnicode_KIND
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

cdef extern from "Python.h":
    bint PyUnicode_IS_ASCII(object text)


cdef const void* address(array, list keep) except? NULL:
    """Where a contiguous array's items lie, for as long as `keep` lives."""
    cdef const unsigned char[::1] raw = array.view(np.uint8)
    keep.append(array)
    return &raw[0] if len(raw) else NULL


cdef class Extractor:
    """The rules for texts. It never changes, so threads may share it."""

    def __init__(self, size_t shingle, str weights, idf=None):
        if not shingle:
            raise ValueError("a shingle needs a word")
        self.tables = []
        entries, replacements = kernel_tables()
        self.rules.characters.entries = <const uint32_t*>address(entries, self.tables)
        self.rules.characters.replacements = <const uint32_t*>address(replacements, self.tables)
        self.rules.shingle = shingle
        self.rules.weighting = {"count": BY_COUNT, "binary": BINARY, "log": BY_LOG}[weights]
        self.rules.scatter = secrets.randbits(64) | 1
        if idf is not None:
            shift, directory = idf._directory()
            self.rules.idf.hashes = <const uint64_t*>address(idf.hashes, self.tables)
            self.rules.idf.weights = <const float*>address(idf.weights, self.tables)
            self.rules.idf.directory = <const uint32_t*>address(directory, self.tables)
            self.rules.idf.shift = shift
            self.rules.idf.unseen = idf.unseen

    def weighted_set(self, document):
        cdef Batch batch = Batch(self, [document])
        cdef SetView found
        with nogil:
            batch.view(0, &found)
        cdef uint64_t[::1] hashes = np.empty(found.count, np.uint64)
        cdef double[::1] weights = np.empty(found.count, np.float64)
        if found.count:
            memcpy(&hashes[0], found.hashes, found.count * sizeof(uint64_t))
            memcpy(&weights[0], found.weights, found.count * sizeof(double))
        return WeightedSet(hashes.base, weights.base)


cdef class Batch:
    """Checked documents, and the scratch memory of the one thread that reads them."""

    def __cinit__(self, Extractor extractor not None, documents):
        self.extractor = extractor
        self.documents = tuple(documents)  # another thread may empty the caller's list
        self.borrowed = []
        self.entries = <Entry*>calloc(len(self.documents) + 1, sizeof(Entry))
        if not self.entries:
            raise MemoryError
        cdef Py_ssize_t position
        for position, document in enumerate(self.documents):
            self.entries[position].first_field = self.field_count
            if isinstance(document, str):
                self.add_field(document, 1)
            elif isinstance(document, Fields):
                for text, weight in document.parts:
                    self.add_field(text, weight)
            elif isinstance(document, Mapping):
                self.add_mapping(position, document)
            elif document is not None:
                raise DocumentError(
                    f"expected text or a mapping of weights, not {type(document).__name__}",
                    position,
                )
            self.entries[position].end_field = self.field_count

    def __dealloc__(self):
        free(self.entries)
        free(self.fields.u64)
        free_features(&self.features)

    cdef add_field(self, object text, double weight):
        if not reserve(&self.fields, self.field_count + 1, sizeof(Field)):
            raise MemoryError
        cdef Field* field = <Field*>self.fields.u64 + self.field_count
        field.text.data = PyUnicode_DATA(text)
        field.text.length = PyUnicode_GET_LENGTH(text)
        field.text.width = 0 if PyUnicode_IS_ASCII(text) else PyUnicode_KIND(text)
        field.weight = weight
        self.field_count += 1

    cdef add_mapping(self, Py_ssize_t position, object mapping):
        features = WeightedSet.from_mapping(mapping, position)
        cdef SetView* given = &self.entries[position].given
        given.hashes = <const uint64_t*>address(features.hashes, self.borrowed)
        given.weights = <const double*>address(features.weights, self.borrowed)
        given.count = min(len(features.hashes), len(features.weights))

    cdef int view(self, Py_ssize_t position, SetView* found) except -1 nogil:
        """A document's weighted set, which holds until the next call."""
        cdef const Entry* entry = &self.entries[position]
        if entry.first_field == entry.end_field:
            found[0] = entry.given
            return 0
        if not extract(
            &self.extractor.rules,
            &self.features,
            <Field*>self.fields.u64 + entry.first_field,
            entry.end_field - entry.first_field,
        ):
            raise MemoryError
        found.hashes = self.features.hashes.u64
        found.weights = self.features.weights.f64
        found.count = self.features.count
        return 0
