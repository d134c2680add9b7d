"""Our codec for record batches, held to aiokafka's."""

import struct

import pytest
from aiokafka import codec as codecs
from aiokafka import errors
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_dedup.kafka.client import batches
from stream_dedup.kafka.client._records import decode_records, record_size
from stream_dedup.kafka.client.batches import decompress, is_compressed, new_encoder, pack, unpack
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
    encoder = new_encoder(topic)
    for number, record in enumerate(records):
        encoder.add((*record, number))
    for batch in pack(topic, encoder, codec):
        own = [records[number] for number in batch.tags]
        assert [(*record[:3], list(record[3])) for record in batch.records()] == own
        data = b"".join(batch.framed((5, 6, 7)))
        assert len(data) <= max(topic.max_bytes, record_size(*own[0][1:]))
        decoded = MemoryRecords(data).next_batch()
        assert decoded.validate_crc() and decoded.is_transactional
        assert (decoded.producer_id, decoded.producer_epoch, decoded.base_sequence) == (5, 6, 7)
        assert decoded.max_timestamp == max(record[0] for record in own)
        found += map(members, decoded)
    assert found == records


@given(RECORDS, CODECS, st.integers(0, 3))
def test_we_read_what_aiokafka_writes(records, codec, start):
    data = by_aiokafka(records, codec)
    [(found, end, _)] = unpack(data + data[:-1], [], start)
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


@pytest.mark.parametrize("codec", [1, 2, 3, 4])
def test_a_batch_that_expands_too_far_is_reported_and_the_next_is_read(codec, monkeypatch):
    monkeypatch.setattr(batches, "_MOST_EXPANDED_BYTES", 100_000)
    huge, fitting = (by_aiokafka([(1, None, b"x" * n, [])] * 2, codec) for n in (50_000, 49_000))
    assert is_compressed(by_aiokafka([(1, None, b"x", [])]) + huge)
    [[stand_in], records] = [batch.records for batch in unpack(huge + fitting, [], 0)]
    assert stand_in.fault.startswith("offsets 0 to 1 are one batch that expands to over")
    assert [(len(record.value), record.fault) for record in records] == [(49_000, None)] * 2


@pytest.mark.parametrize("version", [0, 1])
def test_the_limit_holds_for_old_formats(version, monkeypatch):
    monkeypatch.setattr(batches, "_MOST_EXPANDED_BYTES", 1000)
    builder = LegacyRecordBatchBuilder(version, 1, 2**20)
    builder.append(0, 1, None, b"x" * 1000)
    [batch] = unpack(data := bytes(builder.build()), [], 0)
    assert is_compressed(data) and "expands to over" in batch.records[0].fault


@pytest.mark.parametrize("order", "<>")
def test_snappy_frames_may_have_their_versions_in_either_byte_order(order):
    content = bytes(range(256)) * 300
    frame = codecs.snappy_encode(content)
    frame = frame[:8] + struct.pack(f"{order}ii", 1, 1) + frame[16:]
    assert decompress(2, frame, len(content)) == content
    assert decompress(2, bytes(codecs.snappy_encode(content, False)), len(content)) == content
