"""Estimates what parsing a page would take, in one linear pass and before parsing it.

The HTML standard's tree building is quadratic in several ways. This follows its stack of open
elements closely enough to see that coming. Names are folded where one may close another.
The same pass copies the page without what is never read, which halves the time of all that follows.
"""

from stream_dedup.pages.markup import ATTRIBUTES

from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memmove

include "_names.pxi"


cdef enum:
    NODE_STEPS = 40  # making an element, in units of one step along the stack
    NAME_HASH_BITS = 17

    # The low byte of a tag's value is a number for its name. These are its other bits.
    NUMBER = 0xFF
    NEVER_OPEN = 1 << 8
    RAW_TEXT = 1 << 9
    FORMATTING = 1 << 10
    TABLE = 1 << 11
    TABLE_PART = 1 << 12
    SCOPE = 1 << 13
    BLOCK = 1 << 14
    SPECIAL = 1 << 15
    LIST_SCOPE = 1 << 16
    ITEM_SCOPE = 1 << 17
    DRAWING = 1 << 18
    ROOT = 1 << 19
    CODE = 1 << 20
    # A start tag may end an open element of its own name. The bits from here on are those of the
    # elements that stop the search for one.
    STOPS_SHIFT = 32


cdef Names tags():
    scopes = "table template applet button caption foreignobject marquee object td th "
    parts = "caption colgroup table tbody thead tfoot td th tr "
    items = (
        "article aside blockquote center dd dt details dir dl fieldset figcaption figure footer "
        "form h1 h2 h3 h4 h5 h6 header hgroup li listing main menu nav ol pre section summary "
        "table ul "
    )
    kinds = [
        (NEVER_OPEN, "area base basefont bgsound body br col embed frame head hr html image img"),
        (NEVER_OPEN, "input keygen link meta param source track wbr"),
        (RAW_TEXT, "iframe noembed noframes script style textarea title xmp"),
        (CODE, "script style"),
        (FORMATTING, "a b big code em font i nobr s small strike strong tt u"),
        (TABLE, "table template"),
        (TABLE_PART, parts),
        (SCOPE | LIST_SCOPE, scopes),
        (LIST_SCOPE, "ol ul"),
        (BLOCK | SPECIAL, items + "address div p"),
        (SPECIAL | ITEM_SCOPE, scopes + parts + items + "noscript select"),
        (DRAWING, "svg math"),
        (ROOT, "body html"),
    ]
    stops = [
        (ITEM_SCOPE, "li dd dt"),
        (TABLE, "td th tr tbody thead tfoot colgroup"),
        (SPECIAL, "option optgroup h1 h2 h3 h4 h5 h6 rt rp"),
        (SCOPE, "a nobr button"),
    ]
    kinds += [(bits << STOPS_SHIFT, names) for bits, names in stops]
    folded = ["td th", "dd dt", "tbody thead tfoot", "h1 h2 h3 h4 h5 h6"]
    others = {name for _, names in kinds for name in names.split()} - {*" ".join(folded).split()}
    cdef Names table = Names()
    for bits, names in [*kinds, *enumerate([*folded, *sorted(others)], 1)]:
        table.add(names, bits)
    return table


cdef Names TAGS = tags(), READ = Names(), HREF = Names()
READ.add(ATTRIBUTES, 1)
HREF.add("href", 1)


cdef struct Tag:
    uint64_t kind  # zero for a name that has no rule
    const char* start
    Py_ssize_t name_length, length


cdef Tag tag_named(bytes name):
    return Tag(TAGS.get(name, len(name)), NULL, 0, 0)


cdef Tag P = tag_named(b"p")
cdef uint64_t A = tag_named(b"a").kind, FORM = tag_named(b"form").kind, LI = tag_named(b"li").kind
cdef uint64_t OPTION = tag_named(b"option").kind, SELECT = tag_named(b"select").kind


@cython.final
cdef class Survey:
    cdef readonly Py_ssize_t depth, steps, elements
    cdef readonly bint has_self_closed_text
    cdef bytes page
    cdef Buffer stack, slim
    cdef Tag* open
    cdef dict reopened  # formatting that was left open, which the parser repeats in each block
    cdef bint keeps_attributes
    cdef Py_ssize_t copied, slim_size
    cdef Py_ssize_t height, options, root_attributes, open_drawings, distinct_names
    cdef uint8_t seen_names[1 << NAME_HASH_BITS - 3]  # a bit for each hash

    def __cinit__(
        self, bytes page not None, Py_ssize_t max_depth, Py_ssize_t max_steps, keeps_attributes=True
    ):
        cdef const char* text = page
        cdef Py_ssize_t size = len(page), at = 0
        self.page, self.reopened, self.keeps_attributes = page, {}, keeps_attributes
        grow(&self.slim, size + 1, 1)
        while at < size and self.depth <= max_depth and self.steps <= max_steps:
            at = min(find(text + at, text + size, c'<') - text + 1, size)
            if is_letter(text[at]) or (text[at] == c'/' and is_letter(text[at + 1])):
                at = self.read_tag(text, at, size)
            elif at + 3 <= size and memcmp(text + at, b"!--", 3) == 0:
                self.steps += NODE_STEPS
                at = comment_end(text, at + 3, size)

    def __dealloc__(self):
        free(self.stack.chars)
        free(self.slim.chars)

    def slimmed(self):
        """The page without scripts, style sheets and unread attributes, which are most of it."""
        self.cut(len(self.page), len(self.page))
        return PyUnicode_DecodeUTF8(self.slim.chars, self.slim_size, "replace")

    cdef inline void cut(self, Py_ssize_t start, Py_ssize_t end) noexcept:
        memcpy(self.slim.chars + self.slim_size, <char*>self.page + self.copied, start - self.copied)
        self.slim_size += start - self.copied
        self.copied = end

    cdef inline void look_up(self, const char* name, Py_ssize_t length) noexcept:
        """The parser keeps the names of tags and attributes in a table that never grows."""
        cdef uint64_t place = 0
        cdef Py_ssize_t at
        for at in range(length):
            place = (place + <uint8_t>name[at]) * 0x9E3779B97F4A7C15ULL
        place >>= 64 - NAME_HASH_BITS
        self.distinct_names += not self.seen_names[place >> 3] >> (place & 7) & 1
        self.seen_names[place >> 3] |= 1 << (place & 7)
        self.steps += self.distinct_names // 32

    cdef Py_ssize_t tag_end(
        self, const char* text, Py_ssize_t at, Py_ssize_t size, Py_ssize_t* attributes
    ) noexcept:
        cdef bint is_between = True, is_read
        cdef Py_ssize_t name = at, name_end = at
        while at < size and text[at] != c'>':
            if text[at] == c'=' and attributes[0]:
                is_read = self.keeps_attributes or READ.get(text + name, name_end - name)
                at += 1
                while is_space(text[at]):
                    at += 1
                if text[at] in b"\"'":
                    at = min(find(text + at + 1, text + size, text[at]) - text + 1, size)
                    if not is_read and name >= self.copied:
                        # Of an address, it only matters that there is one.
                        self.cut(name_end if HREF.get(text + name, name_end - name) else name, at)
                else:
                    while at < size and text[at] != c'>' and not is_space(text[at]):
                        at += 1
                is_between = True
            else:
                if is_between and not ends_name(text[at]):
                    self.look_up(text + name, name_end - name)
                    attributes[0] += 1
                    name = at
                is_between = ends_name(text[at])
                at += 1
                name_end = name_end if is_between else at
        self.look_up(text + name, name_end - name)
        return at

    cdef Py_ssize_t read_tag(self, const char* text, Py_ssize_t at, Py_ssize_t size) except -1:
        cdef bint is_end = text[at] == c'/'
        cdef Py_ssize_t end, start = at + is_end, attributes = 0
        at = start
        while at < size and not ends_name(text[at]):
            at += 1
        cdef Tag tag = Tag(TAGS.get(text + start, at - start), text + start, at - start, 0)
        self.look_up(tag.start, tag.name_length)
        at = self.tag_end(text, at, size, &attributes)
        tag.length = at - start
        if tag.kind & ROOT:  # each adds its attributes to the first
            self.root_attributes += attributes
            attributes = self.root_attributes
        self.steps += self.height + attributes * (attributes // 16 + 4)
        self.steps += 3 * NODE_STEPS * len(self.reopened)
        if is_end:
            self.end(tag)
        elif tag.kind & RAW_TEXT and not self.open_drawings:
            self.steps += NODE_STEPS
            self.has_self_closed_text |= text[at - 1] == c'/'
            end = raw_text_end(text, at, size, tag)
            # After "<!--", a script does not always end at its first end tag.
            if tag.kind & CODE and end < size and not memmem(text + at, end - at, b"<!--", 4):
                self.cut(at + 1, end)
            return end
        else:
            self.start(tag, text[at - 1] == c'/')
        return at

    cdef int start(self, Tag tag, bint ends_itself) except -1:
        self.steps += NODE_STEPS
        self.elements += 1
        if tag.kind == OPTION:  # each makes the parser look through its siblings
            self.options += 1
            self.steps += self.options // 16
        elif tag.kind == SELECT:
            self.options = 0
        if tag.kind >> STOPS_SHIFT:
            self.close(tag, tag.kind >> STOPS_SHIFT)
        if tag.kind & BLOCK:
            self.close(P, SCOPE)
        if tag.kind & NEVER_OPEN:
            return 0
        if ends_itself and (tag.kind & DRAWING or self.open_drawings) and not tag.kind & SPECIAL:
            return 0
        self.open_drawings += tag.kind & DRAWING != 0
        self.open = <Tag*>grow(&self.stack, self.height + 1, sizeof(Tag))
        self.open[self.height] = tag
        self.height += 1
        self.depth = max(self.depth, self.height)
        return 0

    cdef int end(self, Tag tag) except -1:
        if tag.kind & TABLE_PART:
            self.close(tag, TABLE)
        elif tag.kind == LI:
            self.close(tag, LIST_SCOPE)
        elif tag.kind & (SPECIAL | FORMATTING):
            if not self.close(tag, SCOPE) and tag.kind & FORMATTING:
                self.forget_reopened(tag.kind)
        else:
            self.close(tag, SPECIAL)
        return 0

    cdef bint close(self, Tag tag, uint64_t stops) except -1:
        cdef Py_ssize_t level
        cdef Tag closed
        for level in range(self.height - 1, -1, -1):
            if have_one_name(self.open[level], tag):
                break
            if self.open[level].kind & stops:
                return False
        else:
            return False
        if tag.kind & FORMATTING or tag.kind == FORM:  # what was opened inside these stays open
            self.height -= 1
            memmove(self.open + level, self.open + level + 1, (self.height - level) * sizeof(Tag))
            return True
        while self.height > level:
            self.height -= 1
            closed = self.open[self.height]
            self.open_drawings -= closed.kind & DRAWING != 0
            if closed.kind & FORMATTING and closed.kind != A and not tag.kind & TABLE_PART:
                self.reopened[closed.kind, closed.start[:closed.length]] = None
        return True

    cdef forget_reopened(self, uint64_t kind):
        for element in self.reopened:
            if element[0] == kind:
                del self.reopened[element]
                return


cdef inline bint have_one_name(Tag a, Tag b) noexcept:
    if a.kind or b.kind:
        return a.kind & NUMBER == b.kind & NUMBER
    return a.name_length == b.name_length and is_same(a.start, b.start, a.name_length)


cdef inline bint is_space(char c) noexcept:
    return c in b" \t\r\n\f"


cdef inline bint ends_name(char c) noexcept:
    return is_space(c) or c in b"/>"


cdef Py_ssize_t comment_end(const char* text, Py_ssize_t at, Py_ssize_t size) noexcept:
    for at in range(at, size):
        if text[at] == c'>' and (
            memcmp(text + at - 2, b"--", 2) == 0 or memcmp(text + at - 3, b"--!", 3) == 0
        ):
            return at
    return size


cdef Py_ssize_t raw_text_end(const char* text, Py_ssize_t at, Py_ssize_t size, Tag tag) noexcept:
    while at < size:
        at = find(text + at + 1, text + size, c'<') - text
        if at < size and text[at + 1] == c'/':
            if is_same(text + at + 2, tag.start, tag.name_length):
                break
    return at
