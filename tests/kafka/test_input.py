"""Input as real topics have it."""

import time

import pytest

from tests.kafka.corpus import Corpus, document
from tests.kafka.driver import Message, unique, wait_for

pytestmark = pytest.mark.kafka

HOUR = 3_600_000


def test_aborted_transactions_every_codec_and_partitions_added_later(rig):
    corpus = Corpus()
    rig.create_input(2)
    for codec in (None, "gzip", "snappy", "lz4", "zstd"):
        rig.produce(Corpus().take(50), outcome="abort", compression_type=codec)
        rig.produce(corpus.take(50), outcome="commit", compression_type=codec)
    rig.properties.write_text(f"{rig.properties.read_text()}compression.type=lz4\n")
    worker = rig.start().wait_until_ready()
    rig.produce(Corpus().take(50), outcome="abort")
    rig.kafka.grow(rig.input, 5)
    rig.produce(corpus.take(200))
    rig.settle(worker)
    corpus.check(rig.verdicts())
    assert "[0, 1, 2, 3, 4]" in worker.log


def test_compaction_gaps_and_emptied_transaction_markers(rig):
    quickly = {"segment.ms": 1, "min.cleanable.dirty.ratio": 0, "delete.retention.ms": 0}
    rig.create_input(config={"cleanup.policy": "compact", **quickly})
    rig.produce([Message(document("kept", 1), b"a")])
    rig.produce([Message(document("replaced", 2), b"b")])
    rig.produce([], outcome="commit")  # the cleaner keeps the shell of such a marker

    def compacted():
        """The cleaner works only when there is a new segment, and needs several turns."""
        name = unique()
        rig.produce([Message(document(name, name), b"b")])
        time.sleep(0.2)
        return rig.kafka.holds_empty_marker(rig.input)

    wait_for(compacted, "compaction")
    rig.produce([Message(document("copy", 1), b"c")])
    rig.run()
    verdicts = rig.verdicts()
    assert "replaced" not in verdicts
    assert verdicts["copy"]["duplicate_of"] == "kept"


def test_an_old_backlog_is_taken_oldest_first_and_nothing_expires_by_time(rig):
    """Read one after the other, these partitions would show no match within the window."""
    start = round(time.time() * 1000) - 400 * 24 * HOUR
    rig.create_input(2, {"retention.ms": -1})
    messages = []
    for n in range(30):
        moment = start + n * HOUR
        messages.append(Message(document(f"first{n}", n), None, 1, moment))
        messages.append(Message(document(f"copy{n}", n), None, 0, moment + HOUR // 4))
    rig.produce(messages)
    rig.run("--window", "1h")
    verdicts = rig.verdicts()
    assert [verdicts[f"copy{n}"]["duplicate_of"] for n in range(30)] == [
        f"first{n}" for n in range(30)
    ]
    for topic in (rig.changelog, rig.metadata_topic, rig.rejects, rig.output):
        assert rig.kafka.config(topic)["retention.ms"] == "-1"


def test_offsets_that_retention_has_passed_are_reported(rig):
    rig.create_input()
    rig.produce([document("before the start", 0)])
    rig.run("--start", "latest")
    rig.produce([document(f"d{n}", n) for n in range(10)])
    rig.kafka.trim(rig.input, 0, 8)
    worker = rig.start().wait_until_ready()
    rig.settle(worker)
    assert list(rig.verdicts()) == ["d7", "d8", "d9"]
    assert f"ERROR RECORDS LOST: retention deleted offsets 1 to 7 of {rig.input}:0" in worker.log
    assert worker.metric("skipped_offsets_total") == 7


def test_expired_offsets_need_a_decision(rig):
    rig.create_input(2)
    rig.produce([document("a", 1)])
    rig.run()
    rig.kafka.delete_group(rig.name)
    message = rig.start().failure()
    assert "--start latest" in message
    assert "would be written twice" in message
    worker = rig.start("--start", "latest", state="new").wait_until_ready()
    rig.produce([document("b", 1)])
    rig.settle(worker)
    assert {name: v["duplicate_of"] for name, v in rig.verdicts().items()} == {"a": None, "b": "a"}


def test_a_backlog_is_paced_by_the_time_field_and_not_by_kafkas_timestamps(rig):
    start, count = time.time() - 60 * 86400, 2000
    rig.create_input(2)
    for partition, name, delay in (1, "first", 0), (0, "copy", 600):
        times = [start + delay + n * 2400 for n in range(count)]
        values = (document(f"{name}{n}", n, at=at) for n, at in enumerate(times))
        rig.produce(Message(value, None, partition) for value in values)
    rig.run("--window", "15m", "--time-field", "at")
    verdicts = rig.verdicts()
    assert all(verdicts[f"copy{n}"]["duplicate_of"] == f"first{n}" for n in range(count))
    assert len(rig.kafka.read(rig.requests)) < count / 20


def test_after_a_rewind_filter_mode_writes_the_originals_again(rig):
    rig.create_input()
    rig.produce(Corpus().take(200))
    rig.run("--mode", "filter")
    first = [record.value for record in rig.records()]
    rig.kafka.move_offsets(rig.name, {(rig.input, 0): 0, (rig.requests, 0): 0})
    rig.run("--mode", "filter", state="new")
    assert 100 < len(first) < 200
    assert [record.value for record in rig.records()] == first * 2


@pytest.mark.parametrize(("policy", "kept"), [("compact", "-1"), ("compact,delete", "7200000")])
def test_the_output_keeps_records_and_tombstones_as_long_as_any_input(rig, policy, kept):
    rig.inputs = [rig.input, other := f"{rig.input}-2"]
    limits = {"retention.ms": 3_600_000, "retention.bytes": 3_600_000}
    rig.create_input(config={"cleanup.policy": policy, "delete.retention.ms": 10**10, **limits})
    rig.kafka.create(other, 1, dict.fromkeys(limits, 7_200_000))
    rig.start("--input", rig.input, "--input", other).wait_until_ready()
    output = rig.kafka.config(rig.output)
    assert [output[name] for name in ("cleanup.policy", *limits)] == ["delete", kept, kept]
    assert output["delete.retention.ms"] == str(10**10)


def test_the_output_inherits_both_limits_on_retention_and_takes_other_settings(rig):
    rig.create_input(config={"retention.ms": -1, "retention.bytes": 10**9})
    rig.run("--topic-config", "compression.type=zstd", "--topic-config", "retention.ms=86400000")
    output, changelog = rig.kafka.config(rig.output), rig.kafka.config(rig.changelog)
    assert (output["retention.ms"], output["retention.bytes"]) == ("86400000", str(10**9))
    assert output["compression.type"] == changelog["compression.type"] == "zstd"
    assert changelog["retention.ms"] == "-1"


def test_several_inputs_go_through_one_index(rig):
    rig.inputs = news, blogs = unique(), unique()
    rig.kafka.create(news, 2), rig.kafka.create(blogs, 3)
    rig.kafka.produce(news, [document("a", 1)])
    rig.run("--input", news)
    rig.kafka.produce(blogs, [document("b", 1), document("c", 2)])
    rig.kafka.produce(news, [document("d", 3)])
    worker = rig.start("--input", blogs, "--input", news).wait_until_ready()
    rig.settle(worker)
    found = {name: verdict["duplicate_of"] for name, verdict in rig.verdicts().items()}
    assert found == {"a": None, "b": "a", "c": None, "d": None}
    assert f'partition="{blogs}:2"' in worker.get("/metrics")[1]
    rig.create_input()
    assert f"{rig.input} here" in rig.start("--input", rig.input, state="b").failure()


def test_a_pattern_follows_topics_as_they_come_and_go_but_never_its_own(rig):
    first, second = (f"{rig.output}-{name}" for name in ("first", "second"))
    rig.inputs = [first]
    rig.kafka.create(first)
    rig.kafka.produce(first, [document("a", 1), b"not JSON"])
    worker = rig.start("--input-pattern", f"{rig.output}.*").wait_until_ready()
    rig.settle(worker)
    rig.kafka.create(second, 2)
    rig.kafka.produce(second, [document("b", 1)])
    rig.kafka.delete(first)
    rig.inputs = [second]
    rig.settle(worker)
    assert {name: v["duplicate_of"] for name, v in rig.verdicts().items()} == {"a": None, "b": "a"}
    assert len(rig.rejected()) == 1
