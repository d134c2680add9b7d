"""Finds where records end, in a stream that arrives in blocks."""

from libc.string cimport memchr


def any_blank_or_marked(list records not None):
    cdef bytes record
    for record in records:
        if (<const unsigned char*>record)[0] <= c' ' or (<const unsigned char*>record)[0] == 0xEF:
            return True
    return False


cdef class Splitter:
    cdef readonly Py_ssize_t held_bytes, held_line
    cdef readonly bint is_open
    cdef list held
    cdef Py_ssize_t line, ending_bytes

    def __cinit__(self):
        self.held = []
        self.line = 1
        self.ending_bytes = 1

    cdef Py_ssize_t find_start(self, const char* text, Py_ssize_t at, Py_ssize_t size) noexcept:
        return at

    cdef Py_ssize_t find_end(self, const char* text, Py_ssize_t at, Py_ssize_t size) noexcept:
        """Where the open record ends, or -1 if not in this block."""
        cdef const char* end = <const char*>memchr(text + at, c'\n', size - at)
        if end == NULL:
            return -1
        self.line += 1
        return end - text

    def feed(self, bytes block not None):
        cdef const char* text = block
        cdef Py_ssize_t size = len(block), at = 0, end
        cdef list lines = [], records = []
        cdef bytes record
        while at < size:
            if not self.is_open:
                at = self.find_start(text, at, size)
                if at == size:
                    break
                self.is_open, self.held_line = True, self.line
            end = self.find_end(text, at, size)
            if end < 0:
                self.held.append(text[at:size])
                self.held_bytes += size - at
                break
            record = text[at:end]
            if self.held:
                self.held.append(record)
                record = self.take_held()
            lines.append(self.held_line)
            records.append(record)
            self.is_open = False
            at = end + self.ending_bytes
        return lines, records

    def take_held(self):
        held, self.held, self.held_bytes = self.held, [], 0
        return b"".join(held)


cdef class JsonSplitter(Splitter):
    cdef readonly bint in_array
    cdef bint in_string, is_escaped, is_container
    cdef Py_ssize_t level

    def __init__(self):
        self.ending_bytes = 0

    cdef Py_ssize_t find_start(self, const char* text, Py_ssize_t at, Py_ssize_t size) noexcept:
        cdef char c
        for at in range(at, size):
            c = text[at]
            self.line += c == c'\n'
            if c == (c']' if self.in_array else c'['):
                self.in_array = not self.in_array
            elif c not in b" \t\r\n,":
                self.is_container = c in b"{["
                return at
        return size

    cdef Py_ssize_t find_end(self, const char* text, Py_ssize_t at, Py_ssize_t size) noexcept:
        cdef char c
        for at in range(at, size):
            c = text[at]
            if self.in_string and c != c'\n':
                self.in_string = self.is_escaped or c != c'"'
                self.is_escaped = c == c'\\' and not self.is_escaped
                continue
            # No string spans lines, so a lost quote spoils one record and not all that follow.
            self.in_string, self.is_escaped = c == c'"', False
            if not self.is_container:
                if c == c'\n' or (self.in_array and c in b",]"):
                    return at
            elif c == c'\n':
                self.line += 1
            elif c in b"{[":
                self.level += 1
            elif c in b"}]":
                self.level -= 1
                if self.level == 0:
                    return at + 1
        return -1
