"""What filter mode drops is kept, and can be restored."""

import json
import signal

import pytest
from click.testing import CliRunner

from stream_dedup.cli.main import cli
from tests.kafka.corpus import Corpus, document
from tests.kafka.driver import Message
from tests.kafka.load import flowing
from tests.kafka.rig import header

pytestmark = pytest.mark.kafka

FILTER = "--mode", "filter"


def ids(records):
    return [json.loads(record.value)["id"] for record in records]


def restore(rig, *ids):
    arguments = ["restore", "--broker", rig.kafka.address, "--name", rig.name, *ids]
    return CliRunner().invoke(cli, arguments)


def test_a_dropped_record_is_kept_untouched_and_restored_once(rig):
    rig.create_input(2, {"retention.ms": "987654321"})
    copy = Message(document("b é", 1), b"key", 1, headers=[("trace", b"7")])
    rig.produce([Message(document("a", 1), partition=1), copy, Message(document("c", 1), None, 1)])
    worker = rig.start(*FILTER).wait_until_ready()
    rig.settle(worker)
    sent, (dropped, _) = rig.kafka.read(rig.input)[1], rig.kafka.read(rig.dropped)
    assert (dropped.key, dropped.value, dropped.timestamp) == (b"key", sent.value, sent.timestamp)
    names = "trace", "dedup-status", "dedup-duplicate-of", "dedup-id", "dedup-source"
    expected = ["7", "duplicate", "a", "b é", f"{rig.input}:1:1"]
    assert [header(dropped, name) for name in names] == expected
    assert rig.kafka.config(rig.dropped)["retention.ms"] == "987654321"

    first, second = restore(rig, "b é"), restore(rig, "b é", "a", "nothing")
    assert (first.exit_code, first.stdout) == (0, f"'b é' from {rig.input}:1:1 is restored\n")
    assert (second.exit_code, "was restored before" in second.stdout) == (1, True)
    assert "has no record of 'a', 'nothing'" in second.stderr
    rig.settle(worker)
    _, restored = rig.records()
    assert (restored.key, restored.value, restored.partition) == (b"key", sent.value, 1)
    assert restored.timestamp == sent.timestamp
    assert [name for name, _ in restored.headers] == ["trace", "dedup-status", "dedup-cluster"]
    assert ids(rig.kafka.read(rig.dropped)) == ["b é", "c"]


def test_restore_leaves_a_keys_newer_value_in_a_compacted_input(rig):
    rig.create_input(1, {"cleanup.policy": "compact"})
    keyed = [("a", 1, b"1"), ("b", 1, b"2"), ("c", 1, b"3"), ("c", 1, b"3"), ("newer", 2, b"2")]
    rig.produce([Message(document(id, family), key) for id, family, key in keyed])
    rig.run(*FILTER, "--allow-compacted")
    refused = restore(rig, "c", "b")
    assert (refused.exit_code, "the newer value at offset 4" in refused.stderr) == (1, True)
    assert ids(rig.kafka.read(rig.input)) == ["a", "b", "c", "c", "newer"]
    assert [restore(rig, "c").exit_code for _ in range(2)] == [0, 0]
    assert ids(rig.kafka.read(rig.input)) == ["a", "b", "c", "c", "newer", "c", "c"]


@pytest.mark.parametrize("source", [b"in:0", b"in:x:1", b"\xff:0:1", None])
def test_restore_passes_over_a_record_that_no_worker_dropped(rig, source):
    rig.kafka.create(rig.dropped, 1)
    foreign = Message(document("b", 1), headers=[("dedup-id", b"b"), ("dedup-source", source)])
    rig.kafka.produce(rig.dropped, [foreign])
    assert "has no record of 'b'" in restore(rig, "b").stderr


def test_any_producer_may_force_a_record_and_none_turns_the_topic_off(rig):
    rig.create_input()
    forced = Message(document("c", 1), headers=[("dedup-force", None)])
    rig.produce([document("a", 1), document("b", 1), forced])
    rig.run(*FILTER, "--dropped", "none")
    assert ids(rig.records()) == ["a", "c"]
    assert rig.dropped not in rig.kafka.topics()
    assert f"topic {rig.dropped} does not exist" in restore(rig, "b").stderr


def test_a_copy_that_the_dropped_topic_refuses_is_rejected(rig):
    rig.create_input()
    rig.kafka.create(rig.dropped, 1, {"max.message.bytes": "2000"})
    rig.produce([document("a", 1), document("b", 1, padding=document("", 2, a=[*range(9000)]))])
    rig.produce([document("c", 1)])
    rig.run(*FILTER)
    assert [ids(rig.kafka.read(each)) for each in (rig.output, rig.rejects, rig.dropped)] == [
        ["a"],
        ["b"],
        ["c"],
    ]


def test_after_kills_each_record_is_in_the_output_or_the_dropped_topic(rig):
    corpus = Corpus()
    rig.create_input(2)
    with flowing(rig, corpus):
        for _ in range(2):
            worker = rig.start(*FILTER)
            worker.wait_for(lambda w=worker: w.metric("records_total", status="duplicate"))
            worker.signal(signal.SIGKILL)
    rig.run(*FILTER)
    corpus.check_filtered(rig.records(), rig.kafka.read(rig.dropped))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--dropped", "kept"], "--dropped needs --mode filter"),
        ([*FILTER, "--dropped", "a b"], "--dropped gives the topic name"),
        ([*FILTER, "--dropped", "in"], "in has another use; give --dropped another topic"),
        ([*FILTER, "--dropped", "out-dedup-rejects"], "has another use"),
        (["--reference", "in"], "--reference is also an input"),
    ],
)
def test_topics_that_cannot_work_are_refused(options, cause, tmp_path):
    arguments = ["worker", "--broker", "127.0.0.1:1", "--input", "in", "--output", "out"]
    result = CliRunner().invoke(cli, [*arguments, "--state", tmp_path, *options])
    assert (result.exit_code, cause in result.stderr) == (2, True)
