"""`tune --topic`. It stands here to share the registry."""

import json
import subprocess
import sys
import time

import pytest

from ops.broker import free_port
from tests.kafka.corpus import document
from tests.kafka.driver import Message, unique
from tests.kafka.registry.writers import record

pytestmark = pytest.mark.kafka


@pytest.fixture
def tune(rig):
    def tune(*options):
        command = [sys.executable, "-m", "stream_dedup", "tune", "--report", "report.html"]
        command += ["--broker", rig.kafka.address, "--topic", rig.input, *map(str, options)]
        return subprocess.run(command, cwd=rig.folder, capture_output=True, text=True)

    return tune


def test_it_takes_the_oldest_of_all_partitions_and_leaves_no_trace(rig, tune):
    def traces():
        return rig.kafka.topics(), rig.kafka.admin(lambda admin: admin.list_consumer_groups())

    rig.create_input(2)
    start = round(time.time() * 1000) - 1000
    rig.produce([Message(document("aborted", 0), None, 0, start)], outcome="abort")
    rig.produce([Message(b"{", None, 1, start), Message(None, b"gone", 1, start)])
    # Each original is in one partition, and its copy in the other.
    rig.produce(
        Message(document(f"d{n}", n // 2), b"%d" % (n // 2), n % 2, start + n) for n in range(100)
    )
    before = traces()
    result = tune("--limit", 20, "--rejects", "bad.jsonl", "--label-field", "kafka:key")
    assert "drops 10 of the first 20 records (50.0%); 1 rejected" in result.stdout, result.stderr
    assert "recall 100" in result.stdout
    assert f"such as {rig.input}:1:0: not JSON" in result.stderr
    rejected = json.loads((rig.folder / "bad.jsonl").read_text())
    assert (rejected["file"], rejected["line"], rejected["record"]) == (f"{rig.input}:1", 1, "{")
    assert rig.input in (rig.folder / "report.html").read_text()
    assert traces() == before


def test_it_reads_registry_formats_from_several_topics(rig, tune, writers):
    rig.create_input()
    rig.kafka.create(other := unique())
    rig.produce([writers.avro(record("Note", id="string", text="string"))(document("a", 1))])
    rig.kafka.produce(other, [writers.protobuf(writers.news.Note(**document("b", 1)))])
    options = "--topic", other, "--value-format", "registry", "--schema-registry"
    assert "drops 1 of 2 records" in tune(*options, writers.url).stdout
    down = tune(*options, f"http://127.0.0.1:{free_port()}")
    assert (down.returncode, "no schema from the registry" in down.stderr) == (1, True)
    assert "every record is bad, such as" in tune().stderr


def test_a_missing_topic_is_named_and_not_created(rig, tune):
    assert tune().stderr == f"Error: topic {rig.input} does not exist; check --topic\n"
    assert rig.input not in rig.kafka.topics()
    assert "INPUT is for files" in tune("notes.jsonl").stderr
