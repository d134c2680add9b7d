"""A reference topic is indexed before the inputs, once, and is never written."""

import signal

import pytest

from tests.kafka.corpus import document
from tests.kafka.driver import Message, unique

pytestmark = pytest.mark.kafka


@pytest.fixture
def history(rig):
    rig.kafka.create(name := unique("history"), 3)
    rig.create_input(2)
    return name


def named(rig):
    return {id: verdict["duplicate_of"] for id, verdict in rig.verdicts().items()}


def test_it_is_indexed_first_and_once(rig, history):
    rig.kafka.produce(history, [document("gone", 9)] * 2 + [Message(b"{", partition=1)])
    for partition, (_, end) in enumerate(rig.kafka.bounds(history)):
        rig.kafka.trim(history, partition, end)
    rig.kafka.produce(history, [document("old", 1), Message(b"not JSON", partition=1)])
    rig.produce([document("copy", 1), document("new", 2), document("other", 9)])
    log = rig.run("--reference", history).log
    assert "skipped 1 bad records of the reference; the first was" in log and "LOST" not in log

    rig.kafka.produce(history, [document("later", 3)])
    rig.produce([document("third", 3)])
    assert "indexing" not in rig.run("--reference", history).log
    assert named(rig) == {"copy": "old", "new": None, "other": None, "third": None}
    assert rig.rejected() == []


def test_a_kill_resumes_and_every_worker_waits_even_without_the_option(rig, history):
    count, options = 30_000, ("--shards", "2")
    rig.kafka.produce(history, [document(f"old{n}", n) for n in range(count)])
    rig.produce([document(f"copy{n}", n) for n in range(0, count, 100)])
    first = rig.start("--reference", history, *options)

    def indexed():
        offsets = rig.kafka.offsets(rig.name)
        return sum(offset for (topic, _), offset in offsets.items() if topic == history)

    first.wait_for_log("assigned input partitions")
    first.wait_for(indexed)
    first.signal(signal.SIGKILL)
    assert indexed() < count and not rig.records()
    rig.settle(rig.start(*options), rig.start(*options, state="b"))
    assert named(rig) == {f"copy{n}": f"old{n}" for n in range(0, count, 100)}


def test_a_new_pipeline_with_other_sketches_takes_the_old_output(rig):
    rig.create_input()
    rig.produce([document("a", 1)])
    rig.run()
    name = unique()
    options = "--name", name, "--shingle", "2", "--start", "latest"
    rig.name, rig.metadata_topic, rig.rejects = name, f"{name}-pipeline", f"{name}-rejects"
    worker = rig.start(*options, "--reference", rig.output, state="b")
    worker.wait_for_log(f"indexed {rig.output}")
    rig.produce([document("b", 1)])
    rig.settle(worker)
    assert named(rig) == {"a": None, "b": "a"}


def test_one_that_does_not_exist_is_named(rig):
    rig.create_input()
    assert "topic nowhere does not exist" in rig.start("--reference", "nowhere").failure()


@pytest.mark.parametrize(
    ("value", "cause"),
    [(b'{"id": "old", "body": "An owl"}', "check --text-field"), (b"An owl", ":0: not JSON")],
)
def test_one_without_text_is_refused_and_not_taken_for_indexed(rig, history, value, cause):
    rig.kafka.produce(history, [Message(value)])
    failure = rig.start("--reference", history).failure()
    assert f"records of {history} can be indexed" in failure and cause in failure

    rig.kafka.produce(history, [document("later", 1)])
    rig.produce([document("copy", 1)])
    rig.run("--reference", history)
    assert named(rig) == {"copy": "later"}
