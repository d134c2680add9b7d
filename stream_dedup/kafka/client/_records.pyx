"""The records inside a batch of Kafka's format 2, which batches.py frames.

A record is its length, an unused byte, its timestamp and offset less the batch's first, its key,
its value and its headers. Every number is a zigzag varint, and a length of -1 stands for null.
"""

import msgspec

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memmove

cdef enum:
    FRAMING_BYTES = 100  # a batch's header, and one record's lengths and offsets
    HEADER_FRAMING_BYTES = 10
    LONGEST_LENGTH = 5  # as a varint

cdef str MISNAMED = "a header's name is not UTF-8; here the bytes at fault are spelled like \\xff"


# Not a cdef class: Python reads a Struct's members several times faster.
Record = msgspec.defstruct(
    "Record",
    ["offset", "timestamp", "key", "value", "headers", "size", "fault"],
    module=__name__,
    gc=False,
)


cpdef new_record(offset, timestamp, key, value, headers, fault=None):
    if timestamp is not None and timestamp < 0:
        timestamp = None
    size = record_size(key, value, headers)
    return Record(offset, timestamp, key, value, headers, size, fault)


cpdef Py_ssize_t record_size(bytes key, bytes value, headers) except -1:
    cdef Py_ssize_t name_size, size = FRAMING_BYTES + size_of(key) + size_of(value)
    for name, content in headers:
        PyUnicode_AsUTF8AndSize(name, &name_size)
        size += HEADER_FRAMING_BYTES + name_size + size_of(content)
    return size


cdef inline Py_ssize_t size_of(bytes content) noexcept:
    return 0 if content is None else PyBytes_GET_SIZE(content)


# Reading
# -------

cdef struct Input:
    const uint8_t* at
    const uint8_t* end


def decode_records(
    bytes content not None,
    Py_ssize_t count,
    int64_t first_offset,
    int64_t first_timestamp,
    bint share_timestamp,
    int64_t start,
):
    cdef const uint8_t* begin = <const uint8_t*> PyBytes_AS_STRING(content)
    cdef Input rest = Input(begin, begin + len(content)), one
    cdef int64_t timestamp, offset, length
    cdef bint is_misnamed
    records = []
    for _ in range(count):
        length = read_length(&rest)
        if length < 1:
            raise ValueError("a record is empty")
        one = Input(rest.at + 1, rest.at + length)
        rest.at += length
        # Unsigned, so that a corrupt difference wraps around.
        timestamp = <uint64_t> first_timestamp + <uint64_t> read_number(&one)
        offset = <uint64_t> first_offset + <uint64_t> read_number(&one)
        if offset < start:
            continue
        if share_timestamp:
            timestamp = first_timestamp
        key = read_bytes(&one)
        value = read_bytes(&one)
        is_misnamed = False
        headers = read_headers(&one, &is_misnamed)
        fault = MISNAMED if is_misnamed else None
        records.append(new_record(offset, timestamp, key, value, headers, fault))
    return records


cdef read_headers(Input* data, bint* is_misnamed):
    cdef int64_t count = read_length(data)
    if count <= 0:
        return ()
    headers = []
    for _ in range(count):
        raw = read_bytes(data) or b""
        try:
            name = PyUnicode_DecodeUTF8(raw, len(raw), NULL)
        except UnicodeDecodeError:
            name, is_misnamed[0] = raw.decode(errors="backslashreplace"), True
        headers.append((name, read_bytes(data)))
    return headers


cdef bytes read_bytes(Input* data):
    cdef int64_t length = read_length(data)
    if length < 0:
        return None
    data.at += length
    return PyBytes_FromStringAndSize(<const char*> data.at - length, length)


cdef inline int64_t read_length(Input* data) except? -2:
    cdef int64_t length = read_number(data)
    if length > data.end - data.at:
        raise ValueError("a record is cut short")
    return length


cdef inline int64_t read_number(Input* data) except? -2:
    cdef uint64_t zigzag = 0
    cdef int shift = 0
    cdef bint is_last
    while data.at < data.end and shift < 64:
        zigzag |= <uint64_t> (data.at[0] & 0x7F) << shift
        is_last = data.at[0] < 0x80
        data.at += 1
        if is_last:
            return (zigzag >> 1) ^ -(zigzag & 1)
        shift += 7
    raise ValueError("a number is cut short")


# Writing
# -------

cdef class Encoder:
    cdef Py_ssize_t _most_bytes, _size, _capacity, _first_size
    cdef int64_t _now, _first_time, _last_time
    cdef uint8_t* _content
    cdef list _tags, _runs

    def __cinit__(self, Py_ssize_t most_bytes, int64_t now):
        self._most_bytes, self._now, self._tags, self._runs = most_bytes, now, [], []

    def __dealloc__(self):
        PyMem_Free(self._content)

    def add(self, tuple record not None):
        given, key, value, headers, tag = record
        cdef Py_ssize_t size = record_size(key, value, headers)
        cdef int64_t timestamp = self._now if given is None else given
        if timestamp < 0:
            raise ValueError("a timestamp cannot be negative")
        if self._size + size > self._most_bytes:
            self.finish()
        if not self._tags:
            self._first_size, self._first_time, self._last_time = size, timestamp, timestamp
        cdef uint8_t* end = write_record(
            self._room_for(size), timestamp - self._first_time, len(self._tags), key, value, headers
        )
        self._size, self._last_time = end - self._content, max(self._last_time, timestamp)
        self._tags.append(tag)

    cpdef list finish(self):
        if self._tags:
            content, times = self._content[: self._size], (self._first_time, self._last_time)
            self._runs.append((content, self._tags, times, self._first_size))
            self._tags, self._size = [], 0
        return self._runs

    cdef uint8_t* _room_for(self, Py_ssize_t size) except NULL:
        cdef Py_ssize_t capacity = max(self._size + size, min(4 * self._capacity, self._most_bytes))
        if self._size + size > self._capacity:
            larger = <uint8_t*> PyMem_Realloc(self._content, capacity)
            if larger == NULL:
                raise MemoryError
            self._content, self._capacity = larger, capacity
        return self._content + self._size


cdef uint8_t* write_record(
    uint8_t* out, int64_t timestamp, int64_t offset, bytes key, bytes value, headers
) except NULL:
    # Most records have a length of two bytes. Those of others are moved afterwards.
    cdef uint8_t* body = out + 2
    cdef uint8_t* end = write_number(write_number(write_number(body, 0), timestamp), offset)
    cdef uint8_t length[2 * LONGEST_LENGTH]
    cdef const char* text
    cdef Py_ssize_t size
    end = write_number(write_bytes(write_bytes(end, key), value), len(headers))
    for name, content in headers:
        text = PyUnicode_AsUTF8AndSize(name, &size)
        end = write_number(end, size)
        memcpy(end, text, size)
        end = write_bytes(end + size, content)
    size = write_number(length, end - body) - length
    if size != 2:
        memmove(out + size, body, end - body)
    memcpy(out, length, size)
    return end + size - 2


cdef inline uint8_t* write_bytes(uint8_t* out, bytes content) noexcept:
    if content is None:
        return write_number(out, -1)
    out = write_number(out, size_of(content))
    memcpy(out, PyBytes_AS_STRING(content), size_of(content))
    return out + size_of(content)


cdef inline uint8_t* write_number(uint8_t* out, int64_t number) noexcept:
    cdef uint64_t zigzag = (<uint64_t> number << 1) ^ <uint64_t> (number >> 63)
    while zigzag >= 0x80:
        out[0] = zigzag & 0x7F | 0x80
        out += 1
        zigzag >>= 7
    out[0] = zigzag
    return out + 1
