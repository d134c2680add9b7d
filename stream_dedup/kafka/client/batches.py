"""Record batches, as Kafka stores and sends them.

aiokafka has codecs for these. They cost a tenth of a worker's time in checksums alone, and give up
on a whole batch for one header's name. Only its codecs for the formats before 2 are used.
"""

import struct
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import google_crc32c
from aiokafka import codec, errors
from aiokafka.record.memory_records import MemoryRecords

from stream_dedup.kafka.client._records import (
    Record,
    decode_records,
    encode_records,
    new_record,
    record_size,
)
from stream_dedup.kafka.client.topic import Headers, Topic, compressible_room

Outgoing = tuple[int | None, bytes | None, bytes | None, Headers, Any]
"""A timestamp (None for the present), key, value and headers, and what the caller knows it by."""

_BATCH_BYTES = 2**20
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
_EXPAND = (bytes, codec.gzip_decode, codec.snappy_decode, codec.lz4_decode, codec.zstd_decode)
_ABORT_MARKER = b"\0\0\0\0"


class OutgoingBatch(NamedTuple):
    topic: Topic
    records: list[Outgoing]
    content: bytes
    codec_id: int
    timestamps: tuple[int, int]

    def framed(self, producer: tuple[int, int, int] | None) -> list[bytes]:
        """In pieces. A transactional producer gives its id, epoch and sequence number."""
        count, attributes = len(self.records), self.codec_id | (_TRANSACTIONAL if producer else 0)
        header = _HEADER.pack(
            attributes, count - 1, *self.timestamps, *producer or (-1,) * 3, count
        )
        checksum = google_crc32c.extend(google_crc32c.value(header), self.content)
        length = _FRAME.size - _LENGTH_END + len(header) + len(self.content)
        return [_FRAME.pack(0, length, -1, _FORMAT, checksum), header, self.content]


def pack(topic: Topic, records: list[Outgoing], codec_id: int) -> Iterator[OutgoingBatch]:
    """In batches that the topic takes."""
    # Compression can make a batch larger, so a record that only just fits goes without.
    room, start, now = compressible_room(topic.max_bytes), 0, time.time_ns() // 10**6
    while start < len(records):
        chosen = codec_id if codec_id and record_size(*records[start][1:4]) <= room else 0
        content, end, first, last = encode_records(records, start, min(room, _BATCH_BYTES), now)
        compressed = bytes(_COMPRESS[chosen](content))
        yield OutgoingBatch(topic, records[start:end], compressed, chosen, (first, last))
        start = end


def unpack(
    data: bytes, aborted: list[tuple[int, int]], start: int
) -> Iterator[tuple[list[Record], int]]:
    """Each whole batch's committed records from offset `start` on, and the offset after it.

    `aborted` has the producer and first offset of each aborted transaction in `data`.
    """
    aborted = sorted(aborted, key=lambda transaction: -transaction[1])
    aborting: set[int] = set()
    at = 0
    while at + _FRAME.size <= len(data):
        first_offset, length, _, version, checksum = _FRAME.unpack_from(data, at)
        begin, at = at, at + _LENGTH_END + max(length, 0)
        if at > len(data):
            return  # a fetch may end in the middle of a batch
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
            content, is_stamped = (
                bytes(_EXPAND[attributes & _CODEC](content)),
                attributes & _APPEND_TIME,
            )
            timestamp = last_time if is_stamped else first_time
            records = decode_records(content, count, first_offset, timestamp, is_stamped, start)
        yield records, first_offset + last + 1


def _unpack_old(data: bytes, start: int) -> tuple[list[Record], int]:
    batch = MemoryRecords(data).next_batch()
    if not batch.validate_crc():
        raise errors.CorruptRecordException(
            f"the batch before offset {batch.next_offset} is damaged"
        )
    records = [
        new_record(r.offset, r.timestamp, r.key, r.value, ()) for r in batch if r.offset >= start
    ]
    return records, batch.next_offset
