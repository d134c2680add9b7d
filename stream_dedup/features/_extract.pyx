"""Documents to weighted sets, in two steps: note where the texts lie, then work without the GIL."""

import secrets
from collections.abc import Mapping

import numpy as np

from stream_dedup.errors import DocumentError
from stream_dedup.features.characters import case_table, entity_table, kernel_tables
from stream_dedup.features.document import Fields, Html, Located, Page
from stream_dedup.features.text_options import PLAIN
from stream_dedup.features.weighted_set import WeightedSet
from stream_dedup.features.word_classes import listed_words

from cpython.unicode cimport PyUnicode_DATA, PyUnicode_GET_LENGTH, PyUnicode_KIND
from libc.stdlib cimport calloc, free
from libc.string cimport memset

cdef extern from "Python.h":
    bint PyUnicode_IS_ASCII(object text)


cdef const void* address(array, dtype, list keep) except? NULL:
    """Where a flat array's items lie, for as long as `keep` lives."""
    if array.dtype != dtype:
        raise TypeError(f"expected an array of {np.dtype(dtype)}, not of {array.dtype}")
    cdef const unsigned char[::1] raw = array.view(np.uint8)
    keep.append(array)
    return &raw[0] if len(raw) else NULL


cdef inline Text text_of(object text) noexcept:
    width = 0 if PyUnicode_IS_ASCII(text) else PyUnicode_KIND(text)
    return Text(PyUnicode_DATA(text), PyUnicode_GET_LENGTH(text), width)


cdef class Extractor:
    """The rules for texts. It never changes, so threads may share it.

    `read_page` turns Html into Fields.
    """

    cdef Rules rules
    cdef list tables
    cdef object read_page

    def __cinit__(self, size_t shingle, str weights, text, idf=None, read_page=None):
        if not shingle:
            raise ValueError("a shingle needs a word")
        self.tables, self.read_page = [], read_page
        self.rules.rewrites.quotes = "quotes" in text.fold
        self.rules.rewrites.links = "links" in text.fold
        self.rules.rewrites.mentions = "mentions" in text.fold
        self.rules.rewrites.hyphens = not text.symbols
        self.rules.merges_numbers = "numbers" in text.fold
        if "entities" in text.fold:
            entities = entity_table()
            self.rules.rewrites.entities = address(entities, entities.dtype, self.tables)
            self.rules.rewrites.entity_count = len(entities)
        entries, replacements = kernel_tables(text.symbols, "accents" in text.fold)
        self.rules.characters.with_symbols = text.symbols
        self.rules.characters.without_accents = "accents" in text.fold
        self.rules.characters.by_character = text.unit == "char"
        self.rules.characters.entries = self.table(entries)
        self.rules.characters.replacements = self.table(replacements)
        cases = case_table(text.symbols, "accents" in text.fold)
        self.rules.characters.cases = <const uint8_t*>address(cases, np.uint8, self.tables)
        slots, self.rules.listed.multiplier = listed_words()
        self.rules.listed.slots = <const uint64_t*>address(slots, np.uint64, self.tables)
        self.rules.shingle = shingle
        self.rules.weighting = {"count": BY_COUNT, "binary": BINARY, "log": BY_LOG}[weights]
        self.rules.scatter = secrets.randbits(64) | 1
        if idf is not None:
            hashes, listed, directory, shift, unseen = idf
            self.rules.idf.hashes = <const uint64_t*>address(hashes, np.uint64, self.tables)
            self.rules.idf.weights = <const float*>address(listed, np.float32, self.tables)
            self.rules.idf.directory = self.table(directory)
            self.rules.idf.shift = shift
            self.rules.idf.unseen = unseen

    cdef const uint32_t* table(self, array) except? NULL:
        return <const uint32_t*>address(array, np.uint32, self.tables)

    def weighted_set(self, document):
        cdef PinnedDocuments pinned = PinnedDocuments(self, [document])
        cdef Features scratch
        memset(&scratch, 0, sizeof(Features))
        cdef SetView found
        try:
            with nogil:
                if not read_document(&pinned.documents, 0, &scratch, &found, NULL):
                    raise MemoryError
            hashes = bytearray((<char*>found.hashes)[: found.count * sizeof(uint64_t)])
            weights = bytearray((<char*>found.weights)[: found.count * sizeof(double)])
        finally:
            free_features(&scratch)
        return WeightedSet(np.frombuffer(hashes, np.uint64), np.frombuffer(weights, np.float64))

    def words(self, str text not None):
        """The text's words as they are hashed."""
        cdef Features scratch
        memset(&scratch, 0, sizeof(Features))
        cdef size_t count = 0
        try:
            if not read_words(&self.rules, &scratch, text_of(text), &count):
                raise MemoryError
            folded, edges = <char*>scratch.folded.bytes.u8, scratch.edges.u32
            return [folded[edges[2 * i] : edges[2 * i + 1]].decode() for i in range(count)]
        finally:
            free_features(&scratch)


BY_WORD = Extractor(1, "count", PLAIN)


cdef class PinnedDocuments:
    """Checks documents, and keeps their texts and arrays alive while C code reads them."""

    def __cinit__(self, Extractor extractor not None, documents):
        cdef tuple given = tuple(documents)  # another thread may empty the caller's list
        self.kept = [extractor, given]
        self.documents.rules = &extractor.rules
        self.documents.count = len(given)
        self.documents.each = <Document*>calloc(len(given) + 1, sizeof(Document))
        if not self.documents.each:
            raise MemoryError
        cdef Py_ssize_t position
        for position, document in enumerate(given):
            self.documents.each[position].first_field = self.field_count
            if isinstance(document, str):
                self.add_field(position, document, 1)
            elif isinstance(document, Fields):
                self.add_fields(position, document)
            elif isinstance(document, Html) and extractor.read_page:
                try:
                    self.add_fields(position, extractor.read_page(document))
                except DocumentError as error:
                    raise DocumentError(error.cause, position) from None
            elif isinstance(document, Mapping):
                self.add_mapping(position, document)
            elif document is not None:
                raise DocumentError(
                    f"expected text or a mapping of weights, not {type(document).__name__}",
                    position,
                )
            self.documents.each[position].end_field = self.field_count

    def __dealloc__(self):
        free(self.documents.each)
        free(self.fields.u8)

    cdef add_fields(self, Py_ssize_t position, document):
        if isinstance(document, Page) and document.digest:
            return self.add_mapping(position, {document.digest: 1})
        for text, weight in document.parts:
            self.kept.append(text)  # a subclass may make its parts on demand
            self.add_field(position, text, weight)
        if isinstance(document, Located):
            self.locate(self.documents.each + position, document)

    cdef add_field(self, Py_ssize_t position, object text, double weight):
        if not isinstance(text, str):
            raise DocumentError(f"a field must be text, not {type(text).__name__}", position)
        if not reserve(&self.fields, self.field_count + 1, sizeof(Field)):
            raise MemoryError
        self.documents.fields = <Field*>self.fields.u8
        self.documents.fields[self.field_count] = Field(text_of(text), weight, False)
        self.field_count += 1

    cdef locate(self, Document* document, located):
        cdef double least
        cdef size_t at
        document.site = located.site_hash
        if isinstance(located, Page):
            texts = str(located.heading), str(located.title), str(located.other_text)
            self.kept.append(texts)
            document.heading, document.title = text_of(texts[0]), text_of(texts[1])
            document.other_text = text_of(texts[2])
            document.own_text_hash = located.own_text_hash
            images = np.array(located.image_hashes, np.uint64)
            document.images.hashes = <const uint64_t*>address(images, np.uint64, self.kept)
            document.images.count = images.size
            document.blocks = min(<size_t>len(located.blocks), self.field_count - document.first_field)
            document.is_page = self.has_pages = True
            least = min((weight for _, weight in located.main_blocks), default=0)
            for at in range(self.field_count - document.blocks, self.field_count):
                self.documents.fields[at].is_minor = self.documents.fields[at].weight < least

    cdef add_mapping(self, Py_ssize_t position, object mapping):
        features = WeightedSet.from_mapping(mapping, position)
        cdef SetView* given = &self.documents.each[position].given
        given.hashes = <const uint64_t*>address(features.hashes, np.uint64, self.kept)
        given.weights = <const double*>address(features.weights, np.float64, self.kept)
        given.count = min(len(features.hashes), len(features.weights))
