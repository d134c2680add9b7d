"""Our codec for record batches, held to aiokafka's."""

import pytest
from aiokafka import errors
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_dedup.kafka.client._records import decode_records, record_size
from stream_dedup.kafka.client.batches import pack, unpack
from stream_dedup.kafka.client.topic import Topic

CONTENTS = st.none() | st.binary(max_size=70) | st.sampled_from([b"x" * 8200, b"y" * 1_100_000])
HEADERS = st.lists(st.tuples(st.text(max_size=5), st.none() | st.binary(max_size=9)), max_size=3)
RECORDS = st.lists(
    st.tuples(st.integers(0, 2**62), CONTENTS, CONTENTS, HEADERS), min_size=1, max_size=6
)
CODECS = st.integers(0, 4)


def members(record):
    return record.timestamp, record.key, record.value, list(record.headers)


def by_aiokafka(records, codec=0):
    builder = DefaultRecordBatchBuilder(2, codec, 0, -1, -1, -1, 2**30)
    for offset, record in enumerate(records):
        builder.append(offset, *record)
    return bytes(builder.build())


@given(RECORDS, CODECS)
def test_aiokafka_reads_what_we_write_and_no_batch_is_too_large(records, codec):
    topic, found = Topic("t", 1, {"max.message.bytes": "9000"}), []
    for batch in pack(topic, [(*record, None) for record in records], codec):
        data = b"".join(batch.framed((5, 6, 7)))
        assert len(data) <= max(topic.max_bytes, record_size(*batch.records[0][1:4]))
        decoded = MemoryRecords(data).next_batch()
        assert decoded.validate_crc() and decoded.is_transactional
        assert (decoded.producer_id, decoded.producer_epoch, decoded.base_sequence) == (5, 6, 7)
        assert decoded.max_timestamp == max(record[0] for record in batch.records)
        found += map(members, decoded)
    assert found == records


@given(RECORDS, CODECS, st.integers(0, 3))
def test_we_read_what_aiokafka_writes(records, codec, start):
    data = by_aiokafka(records, codec)
    [(found, end)] = unpack(data + data[:-1], [], start)
    assert (list(map(members, found)), end) == (records[start:], len(records))
    assert [record.offset for record in found] == list(range(start, len(records)))


def test_a_damaged_batch_is_noticed():
    with pytest.raises(errors.CorruptRecordException, match="at offset 0 is damaged"):
        list(unpack(by_aiokafka([(1, None, b"value", [])]).replace(b"value", b"valve"), [], 0))


@settings(max_examples=300)
@given(st.integers(0, 40), st.binary(min_size=1, max_size=11), st.integers(0, 3))
def test_corrupt_records_raise_or_stay_within_their_bytes(at, noise, count):
    content = by_aiokafka([(1, b"key", b"value", [("a", b"b")])] * 2)[61:]
    content = content[:at] + noise + content[at + len(noise) :]
    try:
        records = decode_records(content, count, 0, 0, False, 0)
    except ValueError:
        return
    assert all((record.value or b"") in content for record in records)
