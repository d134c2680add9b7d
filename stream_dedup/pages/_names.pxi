# What the survey and the walk share: reading markup without making Python objects.

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memchr

cdef extern from "Python.h":
    void* memmem(const void* text, size_t size, const void* wanted, size_t length)

cdef extern from "features/buffer.h":
    ctypedef struct Buffer:
        char* chars

    bint reserve(Buffer* buffer, size_t count, size_t each)


cdef enum:
    SLOTS = 1024
    LONGEST_NAME = 23


cdef struct Name:
    uint8_t length
    char spelling[LONGEST_NAME]
    uint64_t value


@cython.final
cdef class Names:
    """Maps a few hundred lower-case names to bits. Looking one up ignores its case."""

    cdef Name slots[SLOTS]
    cdef uint32_t lengths[32]  # a bit for each, by first letter, which rules out most other words

    cdef add(self, str names, uint64_t bits):
        """Sets these bits for each of the names, which spaces separate."""
        cdef Name* slot
        for name in names.encode().split():
            assert len(name) <= LONGEST_NAME
            slot = self.slot(name, len(name))
            slot.length, slot.value = len(name), slot.value | bits
            self.lengths[name[0] & 31] |= 1 << len(name)
            for at, byte in enumerate(name):
                slot.spelling[at] = byte

    cdef inline uint64_t get(self, const char* name, Py_ssize_t length) noexcept:
        if not (0 < length <= LONGEST_NAME and self.lengths[name[0] & 31] >> length & 1):
            return 0
        return self.slot(name, length).value

    cdef inline Name* slot(self, const char* name, Py_ssize_t length) noexcept:
        cdef uint32_t place = 0
        cdef Py_ssize_t at
        cdef Name* slot
        for at in range(length):
            place = place * 31 + lowered(name[at])
        while True:
            slot = self.slots + place % SLOTS
            if not slot.length or (slot.length == length and is_same(slot.spelling, name, length)):
                return slot
            place += 1


cdef inline char lowered(char c) noexcept:
    return c | 0x20 if c'A' <= c <= c'Z' else c


cdef inline bint is_letter(char c) noexcept:
    return c'a' <= c | 0x20 <= c'z'


cdef inline bint is_same(const char* a, const char* b, Py_ssize_t length) noexcept:
    cdef Py_ssize_t at
    for at in range(length):
        if lowered(a[at]) != lowered(b[at]):
            return False
    return True


cdef inline const char* find(const char* at, const char* end, char wanted) noexcept:
    cdef const char* found = <const char*>memchr(at, wanted, end - at)
    return found if found else end


cdef inline char* grow(Buffer* buffer, size_t count, size_t each) except NULL:
    if not reserve(buffer, count, each):
        raise MemoryError
    return buffer.chars
