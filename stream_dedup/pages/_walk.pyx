"""Splits a page into blocks of text. tests/specification/pages.py says the same in plain Python."""

import numpy as np

from stream_dedup.pages import markup
from stream_dedup.pages.markup import bits_of

from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.stdint cimport int32_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

include "_names.pxi"


cdef enum:
    MOST_MARKS = 48  # the low bits of a tag's value; the flags below are the others
    INLINE = 1
    SPACED = 2
    VOID = 4
    RAW = 8
    UNSEEN = 16
    ROOT = 32

# Where a tag's attributes are kept: these, and then SOURCES.
NAMED = "alt aria-hidden class hidden href id role style"
cdef enum:
    OTHER, ALT, ARIA_HIDDEN, CLASS, HIDDEN, HREF, ID, ROLE, STYLE, FIRST_SOURCE
    ATTRIBUTE_COUNT = FIRST_SOURCE + 4

cdef Py_ssize_t MARK_COUNT = len(markup.MARKS), CLASS_BYTES = markup.CLASS_BYTES
assert MARK_COUNT <= MOST_MARKS and len(markup.SOURCES.split()) == ATTRIBUTE_COUNT - FIRST_SOURCE
cdef uint64_t IS_HIDDEN = bits_of(".hidden"), NEVER_OWN = bits_of(*markup.NEVER_OWN)
cdef uint64_t BESIDE_CONTENT = bits_of("aside", "noscript")
cdef int CLASSED, MAIN, H1
CLASSED, MAIN, H1 = map(markup.MARKS.index, (".furniture", "main", "h1"))
cdef Names TAGS = Names(), ATTRIBUTES = Names(), ROLES = Names(), CLASSES = Names()
cdef Names SMALL_PRINT = Names()
for _names, _flag in [
    (markup.INLINE, INLINE), (markup.SPACED, SPACED), (markup.VOID, VOID), (markup.RAW, RAW),
    (markup.UNSEEN, UNSEEN), ("body html", ROOT),
]:
    TAGS.add(_names, _flag << MOST_MARKS)
for _mark in markup.TAGS.split():
    TAGS.add(_mark, bits_of(_mark))
for _names, _mark in markup.ROLES.items():
    ROLES.add(_names, bits_of(_mark))
for _mark, _names in markup.CLASSES.items():
    CLASSES.add(_names, bits_of(_mark))
SMALL_PRINT.add(markup.SMALL_PRINT, 1)
for _number, _names in enumerate([*NAMED.split(), *markup.SOURCES.split()], 1):
    ATTRIBUTES.add(_names, _number)


cdef struct Span:
    const char* start  # NULL for an attribute that is absent
    Py_ssize_t length

cdef struct Marks:
    uint64_t bits
    int32_t givers[MOST_MARKS]  # the innermost element that gives each, or -1

cdef struct Open:
    int32_t element
    bint is_link, is_unseen, is_template
    Marks marks

cdef struct Source:
    Span address
    Marks marks

cdef struct Block:
    int32_t element, letters, linked, alt, stops, small_print

cdef struct Element:
    int32_t parent, start, end, wider


def walk(bytes html not None):
    if len(html) >> 31:
        raise MemoryError
    cdef Walker walker = Walker(len(html))
    cdef const char* at = html
    cdef const char* end = at + len(html)  # a zero byte is there, so at[1] can always be read
    cdef const char* after
    while at < end:
        if at[0] != c'<':
            after = find(at, end, c'<')
            walker.text(Span(at, after - at), False)
            at = after
        elif end - at >= 4 and memcmp(at, b"<!--", 4) == 0:
            after = <const char*>memmem(at + 4, end - at - 4, b"-->", 3)
            at = after + 3 if after else end
        elif c'a' <= at[1 + (at[1] == c'/')] <= c'z':
            at = walker.tag(at, end)
        else:
            at = find(at, end, c'>') + 1
    return walker.finish()


@cython.final
cdef class Walker:
    cdef Buffer opens, blocks, marks, elements, sources, pending
    cdef Open* inside
    cdef Py_ssize_t depth, block_count, element_count, source_count, length
    cdef Block block  # what is known of the one that `pending` holds
    cdef list texts, templates

    def __cinit__(self, Py_ssize_t size):
        self.texts, self.templates = [], []
        grow(&self.pending, size + 4, 1)
        self.inside = <Open*>grow(&self.opens, 1, sizeof(Open))
        memset(self.inside, 0, sizeof(Open))
        memset(self.inside.marks.givers, -1, sizeof(self.inside.marks.givers))
        self.add_element(0)

    def __dealloc__(self):
        free(self.opens.chars)
        free(self.blocks.chars)
        free(self.marks.chars)
        free(self.elements.chars)
        free(self.sources.chars)
        free(self.pending.chars)

    cdef const char* tag(self, const char* at, const char* end) except NULL:
        """Reads the tag that starts here, and returns where to go on."""
        cdef bint is_end = at[1] == c'/'
        cdef Span name = Span(at + 1 + is_end, 0)
        cdef Span attributes[ATTRIBUTE_COUNT]
        cdef char closing[LONGEST_NAME + 3]
        at = name.start
        while at < end and at[0] not in b" >":
            at += 1
        name.length = at - name.start
        cdef uint64_t kind = TAGS.get(name.start, name.length) if is_lower(name) else 0
        at = min(find(read_attributes(at, end, attributes), end, c'>') + 1, end)
        if is_end:
            self.end(kind >> MOST_MARKS)
            return at
        self.start(name, kind, attributes)
        if kind >> MOST_MARKS & RAW:
            memcpy(closing, b"</", 2)
            memcpy(closing + 2, name.start, name.length)
            closing[name.length + 2] = c'>'
            at = <const char*>memmem(at, end - at, closing, name.length + 3)
        return at if at else end

    cdef int start(self, Span name, uint64_t kind, const Span* attributes) except -1:
        cdef int at, mark, flags = kind >> MOST_MARKS
        cdef uint64_t marks
        self.inside = <Open*>grow(&self.opens, self.depth + 2, sizeof(Open)) + self.depth
        cdef Open* inner = self.inside + 1
        inner[0] = self.inside[0]
        inner.is_link |= attributes[HREF].start != NULL and equals(name, b"a", 1)
        inner.is_unseen |= flags & (UNSEEN | RAW) != 0
        inner.is_template |= equals(name, b"template", 8)
        if equals(name, b"img", 3) and not self.inside.is_unseen:
            self.space()
            self.text(attributes[ALT], True)
            self.space()
        if not (inner.is_unseen or flags & INLINE):
            marks = kind << 64 - MOST_MARKS >> 64 - MOST_MARKS | marks_of(attributes, flags & ROOT)
            if flags & SPACED and not marks:
                self.space()
            else:
                self.end_block()
                inner.element = self.add_element(self.inside.element)
                inner.marks.bits |= marks
                for mark in range(MARK_COUNT if marks else 0):
                    if marks >> mark & 1:
                        inner.marks.givers[mark] = inner.element
        if not (self.inside.is_unseen or equals(name, b"script", 6)):
            for at in range(FIRST_SOURCE, ATTRIBUTE_COUNT):
                if attributes[at].length:
                    grow(&self.sources, self.source_count + 1, sizeof(Source))
                    source = <Source*>self.sources.chars + self.source_count
                    source.address, source.marks = attributes[at], inner.marks
                    self.source_count += 1
        if not flags & VOID:
            self.inside, self.depth = inner, self.depth + 1
        return 0

    cdef int end(self, int flags) except -1:
        if flags & VOID or not self.depth:
            return 0
        if self.inside.element != (self.inside - 1).element:
            self.end_block()
            (<Element*>self.elements.chars)[self.inside.element].end = self.block_count
        self.inside, self.depth = self.inside - 1, self.depth - 1
        return 0

    cdef int text(self, Span text, bint is_alt) except -1:
        if self.inside.is_template and has_letters(text):
            self.templates.append(decoded(text))
        cdef bint is_permalink = equals(text, b"#", 1) or equals(text, b"\xc2\xb6", 2)
        if self.inside.is_unseen or (self.inside.is_link and is_permalink and not is_alt):
            return 0
        cdef Py_ssize_t at = 0
        cdef int32_t letters = 0
        cdef uint8_t c
        while at < text.length:
            c = text.start[at]
            at += dereference(Span(text.start + at, text.length - at), &c) if c == c'&' else 1
            if c <= c' ':
                self.space()
            else:
                self.pending.chars[self.length] = c
                self.length += 1
                letters += counts_as_letter(c)
        self.block.letters += letters
        self.block.linked += letters * self.inside.is_link
        self.block.alt += letters * is_alt
        return 0

    cdef inline void space(self) noexcept:
        if self.length and self.pending.chars[self.length - 1] != c' ':
            self.pending.chars[self.length] = c' '
            self.length += 1

    cdef int end_block(self) except -1:
        cdef Py_ssize_t count = self.block_count
        if self.block.letters:
            self.space()
            self.texts.append(decoded(Span(self.pending.chars, self.length - 1)))
            self.block.element = self.inside.element
            count_signs(Span(self.pending.chars, self.length), &self.block)
            (<Block*>grow(&self.blocks, count + 1, sizeof(Block)))[count] = self.block
            (<Marks*>grow(&self.marks, count + 1, sizeof(Marks)))[count] = self.inside.marks
            self.block_count += 1
        memset(&self.block, 0, sizeof(Block))
        self.length = 0
        return 0

    cdef int32_t add_element(self, int32_t parent) except -1:
        cdef Element* all = <Element*>grow(&self.elements, self.element_count + 1, sizeof(Element))
        all[self.element_count] = Element(parent, self.block_count, self.block_count, 0)
        self.element_count += 1
        return self.element_count - 1

    cdef finish(self):
        while self.depth:
            self.end(0)
        self.end_block()
        cdef Element* all = <Element*>self.elements.chars
        cdef Element parent
        cdef Py_ssize_t at
        all[0].end = self.block_count
        for at in range(1, self.element_count):
            parent = all[all[at].parent]
            if parent.start == all[at].start and parent.end == all[at].end:
                all[at].wider = parent.wider
            else:
                all[at].wider = all[at].parent
        return self.layout()

    cdef layout(self):
        cdef const Marks* marks = <Marks*>self.marks.chars
        cdef const Element* elements = <Element*>self.elements.chars
        cdef Py_ssize_t at, count = self.block_count
        cdef int32_t[::1] headings = np.zeros(count + 1, np.int32)  # blocks of <h1> before each
        cdef uint8_t[::1] is_own = np.empty(count, bool)
        cdef uint64_t needed = 0  # on a page with a <main>, only what is in it is content
        cdef Source source
        for at in range(count):
            headings[at + 1] = headings[at] + (marks[at].givers[H1] >= 0)
            needed |= marks[at].bits & 1ULL << MAIN
        for at in range(count):
            is_own[at] = are_own(marks + at, elements, &headings[0])
        sources = set()
        for source in (<Source*>self.sources.chars)[: self.source_count]:
            if source.marks.bits & (needed | BESIDE_CONTENT) == needed:
                if are_own(&source.marks, elements, &headings[0]):
                    sources.add(decoded(source.address))
        rows = table(&self.marks, count, sizeof(Marks))
        return markup.Layout(
            self.texts,
            table(&self.blocks, count, sizeof(Block)),
            rows[:, 2 : 2 + MARK_COUNT],
            table(&self.elements, self.element_count, sizeof(Element)),
            rows.view(np.uint64)[:, 0],
            is_own.base,
            sources,
            self.templates,
        )


cdef bint are_own(const Marks* marks, const Element* elements, const int32_t* headings) noexcept:
    """The class of a wrapper around the content, such as "has-footer", says nothing."""
    cdef int32_t classed = marks.givers[CLASSED]
    return not marks.bits & NEVER_OWN and (
        classed <= marks.givers[MAIN]
        or headings[elements[classed].start] < headings[elements[classed].end]
    )


cdef const char* read_attributes(const char* at, const char* end, Span* found) noexcept:
    cdef Span name, value
    cdef const char* quote
    memset(found, 0, ATTRIBUTE_COUNT * sizeof(Span))
    while at < end and at[0] == c' ':
        at = name.start = at + 1
        while at < end and at[0] not in b" =>":
            at += 1
        name.length, value = at - name.start, Span(at, 0)
        if at[0] == c'=' and at[1] == c'"':
            quote = find(at + 2, end, c'"')
            if quote < end:
                value, at = Span(at + 2, quote - at - 2), quote + 1
        found[ATTRIBUTES.get(name.start, name.length) if is_lower(name) else OTHER] = value
    return at


cdef uint64_t marks_of(const Span* attributes, bint is_root) noexcept:
    cdef Span role = attributes[ROLE], style = attributes[STYLE]
    cdef uint64_t marks = ROLES.get(role.start, role.length) if is_lower(role) else 0
    if is_root:
        return marks
    if (
        attributes[HIDDEN].start
        or equals(attributes[ARIA_HIDDEN], b"true", 4)
        or (style.length and memmem(style.start, style.length, b"display:none", 12))
        or (style.length and memmem(style.start, style.length, b"display: none", 13))
    ):
        marks |= IS_HIDDEN
    return marks | marks_of_words(attributes[CLASS]) | marks_of_words(attributes[ID])


cdef uint64_t marks_of_words(Span text) noexcept:
    cdef Py_ssize_t start, at = 0, length = min(text.length, CLASS_BYTES)
    cdef uint64_t marks = 0
    while at < length:
        start = at
        while at < length and c'A' <= text.start[at] <= c'Z':
            at += 1
        while at < length and c'a' <= text.start[at] <= c'z':
            at += 1
        marks |= CLASSES.get(text.start + start, at - start)
        at += at == start
    return marks


cdef void count_signs(Span text, Block* block) noexcept:
    """The text ends with a space."""
    cdef Py_ssize_t at, word = 0
    cdef const char* c
    for at in range(text.length):
        c = text.start + at
        if is_letter(c[0]):
            continue
        block.small_print += SMALL_PRINT.get(text.start + word, at - word)
        word = at + 1
        if c[0] in b".!?,":
            block.stops += c[1] == c' '
        elif text.length - at > 3:
            block.stops += not (memcmp(c, b"\xe3\x80\x82", 3) and memcmp(c, b"\xef\xbc\x8c", 3))


cdef Py_ssize_t dereference(Span text, uint8_t* c) noexcept:
    """Gives the character that a text's first "&" stands for, and returns how long that is."""
    if starts_with(text, b"&amp;", 5):
        return 5
    if starts_with(text, b"&lt;", 4) or starts_with(text, b"&gt;", 4):
        c[0] = c'<' if text.start[1] == c'l' else c'>'
        return 4
    if starts_with(text, b"&quot;", 6) or starts_with(text, b"&nbsp;", 6):
        c[0] = c'"' if text.start[1] == c'q' else c' '
        return 6
    return 1


cdef inline str decoded(Span text):
    return PyUnicode_DecodeUTF8(text.start, text.length, "replace")


cdef inline bint counts_as_letter(uint8_t c) noexcept:
    return c >= 0x80 or is_letter(c) or c'0' <= c <= c'9'


cdef inline bint has_letters(Span text) noexcept:
    cdef Py_ssize_t at
    for at in range(text.length):
        if counts_as_letter(text.start[at]):
            return True
    return False


cdef inline bint equals(Span text, const char* other, Py_ssize_t length) noexcept:
    return text.length == length and memcmp(text.start, other, length) == 0


cdef inline bint starts_with(Span text, const char* other, Py_ssize_t length) noexcept:
    return text.length >= length and memcmp(text.start, other, length) == 0


cdef inline bint is_lower(Span text) noexcept:
    cdef Py_ssize_t at
    for at in range(text.length):
        if c'A' <= text.start[at] <= c'Z':
            return False
    return True


cdef table(const Buffer* buffer, Py_ssize_t rows, Py_ssize_t width):
    return np.ndarray((rows, width // sizeof(int32_t)), np.int32, buffer.chars[: rows * width])
