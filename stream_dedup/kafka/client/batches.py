"""Record batches, as Kafka stores and sends them.

aiokafka has codecs for these. They cost a tenth of a worker's time in checksums alone, give up
on a whole batch for one header's name, and its decompression has no limit. Only its codecs for the
formats before 2 are used.
"""

import mmap
import struct
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import cramjam
import google_crc32c
from aiokafka import codec, errors
from aiokafka.record.memory_records import MemoryRecords

from stream_dedup.kafka.client._records import Encoder, Record, decode_records, new_record
from stream_dedup.kafka.client.topic import Headers, Topic, compressible_room
from stream_dedup.units import format_size

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

Outgoing = tuple[int | None, bytes | None, bytes | None, Headers, Any]
"""A timestamp (None for the present), key, value and headers, and a tag for the caller's use."""

_BATCH_BYTES = 2**20
# What one batch may expand to. Producers' defaults stay below a hundredth of this.
_MOST_EXPANDED_BYTES, _MOST_RECORDS = 2**28, 2**21
_FORMAT = 2
# First offset, length of what follows, leader epoch, format, and the checksum of all that follows.
_FRAME = struct.Struct(">qiibI")
_LENGTH_END = 12
# Attributes, last offset less the first, first and greatest timestamp, the producer's id, epoch and
# sequence number, and the count of records.
_HEADER = struct.Struct(">hiqqqhii")
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 7, 8, 16, 32  # the attributes' bits
# By their ids in the protocol, as settings.CODECS names them.
_COMPRESS = (bytes, codec.gzip_encode, codec.snappy_encode, codec.lz4_encode, codec.zstd_encode)
_OLD_ATTRIBUTES = 17  # their place in a message of format 0 or 1
_ABORT_MARKER = b"\0\0\0\0"
# Two version numbers follow. They are not checked, because Redpanda has written them little-endian.
_XERIAL_MAGIC = b"\x82SNAPPY\0"
_XERIAL_HEADER_BYTES = 16
_LZ4_GREATEST_RATIO = 256


class IncomingBatch(NamedTuple):
    """A fetched batch's committed records, the offset after it, and its leader epoch or -1."""

    records: list[Record]
    end: int
    leader_epoch: int


class OutgoingBatch(NamedTuple):
    """Encoded and compressed records, without the header that depends on the producer."""

    topic: Topic
    tags: list[Any]
    content: bytes
    codec_id: int
    timestamps: tuple[int, int]

    def records(self) -> list[Outgoing]:
        """Decodes them again, since they are needed only if the broker refuses the batch."""
        plain = decompress(self.codec_id, self.content, self.topic.max_bytes) or b""
        found = decode_records(plain, len(self.tags), 0, self.timestamps[0], False, 0)
        return [
            (each.timestamp, each.key, each.value, each.headers, tag)
            for each, tag in zip(found, self.tags, strict=True)
        ]

    def framed(self, producer: tuple[int, int, int] | None) -> list[bytes]:
        """Returns the whole batch in pieces. `producer` is an id, epoch and sequence number."""
        count, attributes = len(self.tags), self.codec_id | (_TRANSACTIONAL if producer else 0)
        header = _HEADER.pack(
            attributes, count - 1, *self.timestamps, *producer or (-1,) * 3, count
        )
        checksum = google_crc32c.extend(google_crc32c.value(header), self.content)
        length = _FRAME.size - _LENGTH_END + len(header) + len(self.content)
        return [_FRAME.pack(0, length, -1, _FORMAT, checksum), header, self.content]


def new_encoder(topic: Topic) -> Encoder:
    """Its runs fit the topic's size limit."""
    return Encoder(min(compressible_room(topic.max_bytes), _BATCH_BYTES), time.time_ns() // 10**6)


def pack(topic: Topic, encoder: Encoder, codec_id: int) -> Iterator[OutgoingBatch]:
    for content, tags, timestamps, first_size in encoder.finish():
        # Compression can make a batch larger, so a record that only just fits goes without.
        chosen = codec_id if first_size <= compressible_room(topic.max_bytes) else 0
        yield OutgoingBatch(topic, tags, bytes(_COMPRESS[chosen](content)), chosen, timestamps)


def is_compressed(data: bytes) -> bool:
    """Whether any batch in the fetched data is compressed, and so may be slow to `unpack`."""
    return any(
        data[start + _FRAME.size + 1 if version >= _FORMAT else start + _OLD_ATTRIBUTES] & _CODEC
        for start, _, (_, _, _, version, _) in _frames(data)
    )


def _frames(data: bytes) -> Iterator[tuple[int, int, tuple[int, ...]]]:
    """Yields the start, end and frame of each whole batch. A fetch may end within one."""
    start = 0
    while start + _FRAME.size + 2 <= len(data):
        frame = _FRAME.unpack_from(data, start)
        if (end := start + _LENGTH_END + max(frame[1], 0)) > len(data):
            return
        yield start, end, frame
        start = end


def unpack(data: bytes, aborted: list[tuple[int, int]], start: int) -> Iterator[IncomingBatch]:
    """Decodes each whole batch, keeping the committed records from offset `start` on.

    `aborted` has the producer and first offset of each aborted transaction in `data`. A batch that
    expands beyond the limits is represented by one empty record, whose `fault` says so.
    """
    aborted = sorted(aborted, key=lambda transaction: -transaction[1])
    aborting: set[int] = set()
    for begin, at, (first_offset, _, leader_epoch, version, checksum) in _frames(data):
        if version < _FORMAT:
            yield _unpack_old(data[begin:at], start)
            continue
        header_end = begin + _FRAME.size + _HEADER.size
        header, content = data[begin + _FRAME.size : header_end], data[header_end:at]
        if (
            at < header_end
            or google_crc32c.extend(google_crc32c.value(header), content) != checksum
        ):
            raise errors.CorruptRecordException(f"the batch at offset {first_offset} is damaged")
        attributes, last, first_time, last_time, producer, _, _, count = _HEADER.unpack(header)
        while aborted and aborted[-1][1] <= first_offset:
            aborting.add(aborted.pop()[0])
        records = []
        if attributes & _CONTROL:
            # Compaction may leave a control batch without its record.
            if any(
                marker.key == _ABORT_MARKER
                for marker in decode_records(content, count, 0, 0, False, 0)
            ):
                aborting.discard(producer)
        elif not (attributes & _TRANSACTIONAL and producer in aborting):
            is_stamped = attributes & _APPEND_TIME
            timestamp = last_time if is_stamped else first_time
            plain = decompress(attributes & _CODEC, content, _MOST_EXPANDED_BYTES)
            if plain is None or count > _MOST_RECORDS:
                records = [_oversized(max(first_offset, start), first_offset + last, timestamp)]
            else:
                records = decode_records(plain, count, first_offset, timestamp, is_stamped, start)
        yield IncomingBatch(records, first_offset + last + 1, leader_epoch)


def _oversized(first: int, last: int, timestamp: int | None) -> Record:
    fault = (
        f"offsets {first} to {last} are one batch that expands to over "
        f"{format_size(_MOST_EXPANDED_BYTES)} or {_MOST_RECORDS:,} records, so it was not read"
    )
    return new_record(last, timestamp, None, b"", (), fault)


def _unpack_old(data: bytes, start: int) -> IncomingBatch:
    batch = MemoryRecords(data).next_batch()
    end = batch.next_offset
    if not batch.validate_crc():
        raise errors.CorruptRecordException(f"the batch before offset {end} is damaged")
    # A compressed message has no key. Its value follows two lengths and, in format 1, a timestamp.
    version, attributes = data[_OLD_ATTRIBUTES - 1 : _OLD_ATTRIBUTES + 1]
    value = data[_OLD_ATTRIBUTES + 9 + 8 * version :]
    if decompress(attributes & _CODEC, value, _MOST_EXPANDED_BYTES) is None:
        return IncomingBatch([_oversized(start, end - 1, None)], end, -1)
    records = [
        new_record(r.offset, r.timestamp, r.key, r.value, ()) for r in batch if r.offset >= start
    ]
    return IncomingBatch(records, end, -1)


def decompress(codec_id: int, data: bytes, limit: int) -> bytes | None:
    """Returns the content, or None if it is over `limit` bytes. The GIL is released meanwhile."""
    return _DECODERS[codec_id](data, limit) if codec_id else data


def _streams(new_decompressor: Callable[[], Any], data: bytes, limit: int) -> bytes | None:
    parts = []
    while data:
        decompressor = new_decompressor()
        parts.append(decompressor.decompress(data, limit + 1))
        if (limit := limit - len(parts[-1])) < 0:
            return None
        data = decompressor.unused_data
    return b"".join(parts)


def _snappy(data: bytes, limit: int) -> bytes | None:
    blocks = list(_xerial_blocks(data)) if data.startswith(_XERIAL_MAGIC) else [memoryview(data)]
    if sum(map(cramjam.snappy.decompress_raw_len, blocks)) > limit:
        return None
    return b"".join(map(cramjam.snappy.decompress_raw, blocks))


def _xerial_blocks(data: bytes) -> Iterator[memoryview]:
    view, at = memoryview(data), _XERIAL_HEADER_BYTES
    while at < len(data):
        start, at = at + 4, at + 4 + struct.unpack_from(">I", data, at)[0]
        yield view[start:at]


def _lz4(data: bytes, limit: int) -> bytes | None:
    if len(data) * _LZ4_GREATEST_RATIO <= limit:
        return bytes(cramjam.lz4.decompress(data))
    with mmap.mmap(-1, limit) as buffer:  # only the pages that are written take memory
        try:
            return buffer[: cramjam.lz4.decompress_into(data, buffer)]
        except cramjam.DecompressionError:
            return None


_DECODERS: dict[int, Callable[[bytes, int], bytes | None]] = {
    1: partial(_streams, partial(zlib.decompressobj, wbits=31)),
    2: _snappy,
    3: _lz4,
    4: partial(_streams, zstd.ZstdDecompressor),
}
