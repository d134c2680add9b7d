"""What comes out in each mode and value format, and what is set aside."""

import json
import subprocess
import time
from pathlib import Path

import jsonschema
import pytest
from aiokafka.partitioner import DefaultPartitioner

from tests.kafka.corpus import Corpus, document, text
from tests.kafka.driver import Message
from tests.kafka.rig import header

pytestmark = pytest.mark.kafka

HOSTILE_ID = 'a"\n\x1b[31m\\'


def validate(events, name):
    schema = Path(__file__).parents[2] / "schemas" / f"{name}.schema.json"
    for event in events:
        jsonschema.validate(event, json.loads(schema.read_text()))


def test_every_record_comes_out_once_and_a_restarted_worker_remembers(rig):
    corpus = Corpus()
    rig.create_input(4)
    rig.produce(corpus.take(2000))
    rig.run()
    rig.produce(corpus.take(1000))
    worker = rig.run()
    corpus.check(rig.verdicts())
    assert "restoring" not in worker.log


def test_a_text_field_that_no_record_has_is_pointed_out_once(rig):
    rig.create_input(2)
    rig.produce([Message({"body": "elsewhere"})] * 1200)
    assert rig.run().log.count("records has any text: check --text-field") == 1


def test_tag_mode_keeps_all_but_the_verdict(rig):
    stamp = round(time.time() * 1000) - 5000
    spaced = b'{ "id" : "b", "n": 1.50, "text": "%b" }' % text(1).encode()
    headers = [("trace", b"1"), ("flag", None), ("dedup-status", b"stale"), ("trace", b"2")]
    rig.create_input(3)
    rig.produce(
        [
            Message(document(HOSTILE_ID, 1), b"key", 2, stamp),
            Message(spaced, None, 2, stamp + 1, headers),
            Message(None, b"key", 2, stamp + 2, [("why", b"gone")]),
            Message({"text": None}, b"other", 2, stamp + 3),
            Message({"text": text(2)}, None, 2, stamp + 4),
            Message({"text": text(2)}, None, 2, stamp + 5),
        ]
    )
    rig.run()
    first, copy, tombstone, empty, _, unnamed_copy = records = rig.records()
    assert [(r.partition, r.timestamp - stamp) for r in records] == [(2, n) for n in range(6)]
    assert [record.key for record in records] == [b"key", None, b"key", b"other", None, None]
    validate([json.loads(record.value) for record in records if record.value], "tagged-event")
    assert b'"id" : "b", "n": 1.50, "text"' in copy.value
    assert json.loads(copy.value)["dedup"]["duplicate_of"] == HOSTILE_ID
    assert list(copy.headers) == [
        ("trace", b"1"),
        ("flag", None),
        ("trace", b"2"),
        ("dedup-status", b"duplicate"),
        ("dedup-duplicate-of", HOSTILE_ID.encode()),
        ("dedup-similarity", b"1.0"),
        ("dedup-cluster", header(first, "dedup-cluster").encode()),
    ]
    assert (tombstone.value, list(tombstone.headers)) == (None, [("why", b"gone")])
    assert list(empty.headers) == [("dedup-status", b"empty")]
    assert header(unnamed_copy, "dedup-duplicate-of") == f"{rig.input}:2:4"


def test_filter_mode_needs_forcing_on_a_compacted_topic_and_touches_no_byte(rig):
    values = [json.dumps(document(f"d{n}", n % 20), indent=1).encode() for n in range(30)]
    rig.create_input(config={"cleanup.policy": "compact"})
    rig.kafka.create(rig.output, 3)
    rig.produce([Message(value, b"k%d" % n) for n, value in enumerate(values)])
    assert "--allow-compacted" in rig.start("--mode", "filter").failure()
    rig.run("--mode", "filter", "--allow-compacted")
    assert sorted(record.value for record in rig.records()) == sorted(values[:20])
    for record in rig.records():
        assert record.partition == DefaultPartitioner()(record.key, [0, 1, 2], [0, 1, 2])


def test_feed_mode_keys_events_by_id_on_a_compacted_topic(rig):
    rig.create_input(4)
    documents = [document("a", 1), document("b", 1), {"id": "c"}]
    rig.produce(
        [
            *(Message(value, b"host", 1) for value in documents),
            Message(None, b"a", 1),
        ]
    )
    rig.run("--mode", "feed")
    assert rig.kafka.config(rig.output)["cleanup.policy"] == "compact"
    records = sorted(rig.records(), key=lambda record: record.key)
    assert [record.key for record in records] == [b"a", b"a", b"b", b"c"]
    assert (records[1].value, records[1].partition) == (None, records[0].partition)
    events = [json.loads(record.value) for record in records if record.value]
    validate(events, "feed-event")
    assert [event["status"] for event in events] == ["original", "duplicate", "empty"]
    assert header(records[2], "dedup-duplicate-of") == "a"


@pytest.mark.parametrize(
    ("value_format", "template"),
    [("text", "{text}"), ("html", "<nav><a href=/>{noise}</a></nav><article><p>{text}</article>")],
)
def test_whole_values_get_their_verdict_in_headers(rig, value_format, template):
    values = [
        template.format(text=text(seed, 200), noise=text(n + 10)).encode()
        for n, seed in enumerate([1, 2, 1])
    ]
    rig.create_input()
    rig.produce([Message(value, b"page%d" % n) for n, value in enumerate(values)])
    rig.run("--value-format", value_format, "--id-field", "kafka:key")
    records = rig.records()
    assert [record.value for record in records] == values
    assert [header(r, "dedup-status") for r in records] == ["original", "original", "duplicate"]
    assert header(records[2], "dedup-duplicate-of") == "page0"


def test_two_jobs_parse_pages_in_order_and_end_with_the_worker(rig):
    pages = [
        f"<nav><a href=/>{text(-n)}</a></nav><article><p>{text(n % 20, 200)}</article>"
        for n in range(1, 41)
    ]
    pages[30] = "<div>" * 600
    rig.create_input()
    rig.produce([{"id": n, "page": page} for n, page in enumerate(pages)])
    worker = rig.start("--html-field", "page", "--jobs", 2).wait_until_ready()
    rig.settle(worker)
    listing = subprocess.run(["pgrep", "-P", str(worker.process.pid)], capture_output=True)
    children = [Path("/proc", pid) for pid in listing.stdout.decode().split()]
    assert [child.exists() for child in children] == [True, True]
    worker.stop()
    assert not any(child.exists() for child in children)
    assert [(event["id"], event["dedup"]["duplicate_of"]) for event in rig.events()] == [
        (n, str(n - 20) if n >= 20 else None) for n in range(40) if n != 30
    ]
    [rejected] = rig.rejected()
    assert header(rejected, "dedup-source") == f"{rig.input}:0:30"


def test_html_field_compares_the_main_content(rig):
    pages = [f"<script>{text(n)}</script><article><p>{text(9, 200)}</article>" for n in (1, 2)]
    rig.create_input()
    rig.produce([{"id": n, "page": page} for n, page in enumerate(pages)])
    rig.run("--html-field", "page")
    assert rig.verdicts()[1]["duplicate_of"] == "0"


def test_headers_only_leaves_json_untouched(rig):
    values = [json.dumps(document(name, 1), indent=1).encode() for name in "ab"]
    rig.create_input()
    rig.produce(values)
    rig.run("--headers-only")
    assert [record.value for record in rig.records()] == values
    assert header(rig.records()[1], "dedup-duplicate-of") == "a"


def test_a_binary_key_is_spelled_alike_in_its_event_and_its_tombstone(rig):
    rig.create_input()
    value = {"text": text(1)}
    rig.produce([Message(value, b"\xff\x01"), Message(None, b"\xff\x01"), Message(value, b"")])
    rig.run("--mode", "feed", "--id-field", "kafka:key")
    assert [record.key for record in rig.records()] == [
        *[b"\\xff\x01"] * 2,
        f"{rig.input}:0:2".encode(),
    ]


def test_long_ids_are_asked_and_answered_in_several_messages(rig):
    names = [f"{n}".ljust(15_000, "é") for n in range(80)]
    rig.create_input()
    rig.produce([document(name, n) for n, name in enumerate(names)])
    worker = rig.start().wait_until_ready()
    rig.settle(worker)
    rig.produce([document(f"copy{n}", n) for n in range(80)])
    rig.settle(worker)
    assert [verdict["duplicate_of"] for verdict in rig.verdicts().values()] == [None] * 80 + names
