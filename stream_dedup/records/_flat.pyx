"""A shortcut for the commonest record: one object of strings, integers and nulls.

msgspec reads a string byte by byte. This takes eight at a time, which matters twice over because
decoding holds the GIL. It never reports an error: whatever it is unsure of goes to the fallback.
"""

from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy

cdef extern from *:
    int __builtin_ctzll(uint64_t)

cdef uint64_t EACH_BYTE = 0x0101010101010101
cdef bytes UNESCAPED = bytes(
    dict(zip(b'"\\/bfnrt', b'"\\/\b\f\n\r\t')).get(byte, 0) for byte in range(256)
)
cdef bytes HEX_DIGITS = bytes(
    int(chr(byte), 16) if byte in b"0123456789abcdefABCDEF" else 255 for byte in range(256)
)

# Scans end at the zero that follows every bytes object, since it is valid nowhere in JSON.
ctypedef const unsigned char* Cursor


def decode_flat(records, dict wanted not None, fallback):
    cdef bytearray scratch = bytearray(max(map(len, records), default=0) + 8)
    cdef list decoded = []
    cdef bytes record
    for record in records:
        if record is None:
            raise TypeError("a record must be bytes")
        members = read_object(record, wanted, scratch)
        decoded.append(fallback(record) if members is None else members)
    return decoded


cdef dict read_object(bytes record, dict wanted, unsigned char* scratch):
    cdef Cursor end = <Cursor>record + len(record), at = skip_space(record), start
    cdef Py_ssize_t size
    cdef dict members = {}
    cdef unsigned char opener = c'{'
    while at[0] == opener:
        opener = c','
        at = read_string(skip_space(at + 1), end, scratch, &size)
        if at == NULL or skip_space(at)[0] != c':':
            return None
        key = wanted.get(scratch[:size])
        start = skip_space(skip_space(at) + 1)
        if start[0] == c'"':
            at = read_string(start, end, scratch, &size)
            if at == NULL:
                return None
            if key is not None:
                members[key] = PyUnicode_DecodeUTF8(<char*>scratch, size, NULL)
        elif end - start >= 4 and memcmp(start, b"null", 4) == 0:
            at = start + 4
            if key is not None:
                members[key] = None
        else:
            at = start + (start[0] == c'0')
            while start[0] != c'0' and c'0' <= at[0] <= c'9':
                at += 1
            if not 0 < at - start <= 20:
                return None
            if key is not None:
                members[key] = int(start[: at - start])
        at = skip_space(at)
    return members if opener == c',' and at[0] == c'}' and skip_space(at + 1) == end else None


cdef inline Cursor skip_space(Cursor at) noexcept:
    while at[0] in b" \t\r\n":
        at += 1
    return at


cdef Cursor read_string(Cursor at, Cursor end, unsigned char* text, Py_ssize_t* size) noexcept:
    """Unescapes into `text`, and returns what follows the closing quote, or NULL."""
    cdef unsigned char* out = text
    cdef uint64_t word, special
    cdef int plain
    if at[0] != c'"':
        return NULL
    at += 1
    while True:
        while end - at >= 8:
            memcpy(&word, at, 8)
            memcpy(out, at, 8)
            special = (
                bytes_below(word, 0x20)
                | bytes_below(word ^ EACH_BYTE * c'"', 1)
                | bytes_below(word ^ EACH_BYTE * c'\\', 1)
            )
            if special:
                plain = __builtin_ctzll(special) // 8
                at, out = at + plain, out + plain
                break
            at, out = at + 8, out + 8
        if at[0] == c'"':
            size[0] = out - text
            return at + 1
        if at[0] < 0x20:
            return NULL
        if at[0] != c'\\':
            out[0] = at[0]
            at, out = at + 1, out + 1
        elif (<Cursor>UNESCAPED)[at[1]]:
            out[0] = (<Cursor>UNESCAPED)[at[1]]
            at, out = at + 2, out + 1
        elif at[1] == c'u' and end - at >= 6:
            at, out = at + 6, write_code_point(at + 2, out)
            if out == NULL:
                return NULL
        else:
            return NULL


cdef inline uint64_t bytes_below(uint64_t word, uint64_t limit) noexcept:
    """The lowest set bit marks the first such byte, on a little-endian machine."""
    return (word - EACH_BYTE * limit) & ~word & (EACH_BYTE * 0x80)


cdef inline unsigned char* write_code_point(Cursor digits, unsigned char* out) noexcept:
    """Four hexadecimal digits as UTF-8. NULL for anything else, or for a surrogate."""
    cdef unsigned int code = 0, digit, i
    for i in range(4):
        digit = (<Cursor>HEX_DIGITS)[digits[i]]
        if digit > 15:
            return NULL
        code = code * 16 + digit
    if code < 0x80:
        out[0] = code
        return out + 1
    if code < 0x800:
        out[0], out[1] = 0xC0 | code >> 6, 0x80 | code & 0x3F
        return out + 2
    out[0], out[1], out[2] = 0xE0 | code >> 12, 0x80 | code >> 6 & 0x3F, 0x80 | code & 0x3F
    return NULL if 0xD800 <= code <= 0xDFFF else out + 3
