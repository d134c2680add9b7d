"""A worker on a topic of several schemas, and its output as Kafka Connect reads it."""

import json
import subprocess
from pathlib import Path

import pytest

from ops.broker import java
from tests.kafka.corpus import document, text
from tests.kafka.driver import Message
from tests.kafka.registry.writers import record
from tests.kafka.rig import header

pytestmark = pytest.mark.kafka

FIRST = record("Note", id="string", text="string")
SECOND = record("Note", views="long", id="string", text=["null", "string"])


@pytest.mark.parametrize("jobs", [1, 2])
def test_schemas_share_a_topic_and_an_outage_rejects_nothing(rig, writers, jobs):
    first, second = writers.avro(FIRST), writers.avro(SECOND)
    values = [first(document("a", 1)), first(document("b", 2)), b"\0\0\1\0\0unknown"]
    later = [second(document("c", 1, views=9)), second(document("d", 3, views=0))]
    later.append(writers.protobuf(writers.news.Note(**document("e", 2))))
    later.append(writers.json()(document("f", 3)))
    rig.create_input()
    rig.produce(values)
    with writers.gateway() as gateway:
        options = "--value-format", "registry", "--schema-registry", gateway.url, "--jobs", jobs
        worker = rig.start(*options).wait_until_ready()
        rig.settle(worker)
        gateway.is_down = True
        rig.produce(later)
        worker.wait_for_log(f"no schema from the registry: {gateway.url} answered with status 503")
        assert len(rig.records()) == 2
        gateway.is_down = False
        rig.produce([first(document("g", 4))])
        rig.settle(worker)
        worker.stop()
    assert max(map(gateway.paths.count, gateway.paths)) <= jobs
    records = rig.records()
    assert [each.value for each in records[:-1]] == values[:2] + later
    originals = [dict(each.headers).get("dedup-duplicate-of") for each in records]
    assert originals == [None, None, b"a", None, b"b", b"d", None]
    [rejected] = rig.rejected()
    assert rejected.value == values[2]
    assert header(rejected, "dedup-error") == "schema id 65536 is not in the registry"


def test_filter_mode_passes_a_change_event_in_avro(rig, writers):
    write = writers.avro(record("Envelope", op="string", after=["null", FIRST]))
    rig.create_input()
    rig.produce([Message(write({"op": op, "after": document("a", 1)}), b"a") for op in "cu"])
    options = ["--value-format", "registry", "--schema-registry", writers.url, "--mode", "filter"]
    rig.run(*options, "--text-field", "after.text", "--id-field", "kafka:key")
    assert [header(each, "dedup-status") for each in rig.records()] == ["original", "duplicate"]


def test_an_id_from_an_avro_key_a_scope_from_a_header_and_a_tombstone(rig, writers):
    write, write_key = writers.avro(FIRST), writers.avro(record("Key", n="long"))

    def message(n, site):
        value = write(document("unused", 1))
        headers = [("site", site), ("__value_schema_id", value[:5])]
        return Message(value[5:], write_key({"n": n}), headers=headers)

    rig.create_input()
    rig.produce([message(1, b"a"), message(2, b"b"), message(3, b"a")])
    rig.produce([Message(None, write_key({"n": 2})), message(4, b"b")])
    options = ["--value-format", "registry", "--schema-registry", writers.url, "--upsert"]
    rig.run(*options, "--id-field", "kafka:key.n", "--scope-field", "kafka:header.site")
    originals = [dict(each.headers).get("dedup-duplicate-of") for each in rig.records()]
    assert originals == [None, None, b"1", None, None]


def test_connects_json_converter_reads_what_tag_mode_writes(rig):
    fields = [{"field": name, "type": "string"} for name in ("id", "text")]
    value = {"schema": {"type": "struct", "fields": fields}, "payload": document("a", 1)}
    rig.create_input()
    rig.produce([value])
    rig.run("--text-field", "payload.text")
    [tagged] = rig.records()
    assert header(tagged, "dedup-status") == "original"
    command = java(str(Path(__file__).with_name("Convert.java")))
    lines = b"\n".join([tagged.value, json.dumps(value | {"dedup": {}}).encode()])
    result = subprocess.run(command, input=lines, capture_output=True, check=True)
    read, refused = result.stdout.decode().splitlines()[-2:]
    assert read == f"Struct{{id=a,text={text(1)}}}"
    assert "DataException" in refused
    assert "may not contain additional fields" in refused
