"""Avro, Protobuf and JSON Schema, from a real registry and another client's serializers."""

import json
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_dedup.errors import SettingsError
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.registry import parser as registry_parser
from stream_dedup.records.options import Options
from tests.kafka.registry.writers import AUTHOR_PROTO, STORY_PROTO, record

pytestmark = pytest.mark.kafka

MOMENT = datetime(1971, 3, 1, 12, tzinfo=UTC)  # by its size alone, its number would be misread
MILLISECONDS = round(MOMENT.timestamp() * 1000)
NOTE = record("Note", id="string", text="string")
CHAIN = record("Chain", text="string", next=["null", "Chain"])


def parser_for(url, **options):
    registry = ClientSettings.load("127.0.0.1:1", None, "registry", url).registry
    return registry_parser.RegistryParser(Options(**options), registry)


@pytest.fixture
def parse(registry):
    return lambda *values, **options: parser_for(registry.url, **options).parse(values, str)


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


def test_avro_paths_go_through_unions_references_and_lists(writers, parse):
    schema = record(
        "Story",
        id=logical("string", "uuid"),
        by=["null", "news.Author"],
        parts={"type": "array", "items": record("Part", text=["null", "string", "bytes"])},
        never=logical("long", "timestamp-millis"),
    )
    write = writers.avro(schema, {"news.Author": record("news.Author", name="string")})
    parts = [{"text": "one"}, {"text": None}, {"text": "twó".encode()}]
    story = {"id": uuid.UUID(int=7), "by": {"name": "Ann"}, "parts": parts, "never": 2**63 - 1}
    parsed = parse(write(story), text_field=("parts.text",), scope_field="by.name")
    assert (parsed.ids, parsed.scopes) == ([str(story["id"])], ["Ann"])
    assert parsed.documents == ["one\ntwó"]


@pytest.mark.parametrize(
    ("kind", "value", "expected"),
    [
        (logical("long", "timestamp-millis"), MOMENT, MILLISECONDS),
        (["null", logical("long", "timestamp-micros")], MOMENT, MILLISECONDS),
        (logical("long", "local-timestamp-millis"), MILLISECONDS, MILLISECONDS),
        (logical("long", "timestamp-nanos"), MILLISECONDS * 10**6, MILLISECONDS),
        (logical("int", "date"), date(1971, 3, 1), MILLISECONDS - 12 * 3_600_000),
        ("long", 1_700_000_000_000, 1_700_000_000_000),
    ],
)
def test_avro_times(writers, parse, kind, value, expected):
    value = writers.avro(record("Timed", text="string", at=kind))({"text": "a", "at": value})
    assert parse(value, time_field="at").times == [expected]


def test_an_avro_union_of_references_lets_event_types_share_a_subject(writers, parse):
    events = {"Note": json.dumps(NOTE), "Alert": json.dumps(record("Alert", text="string"))}
    prefix = writers.register('["Note", "Alert"]', "AVRO", events)
    assert parse(prefix + b"\0\2a\6owl", prefix + b"\2\6fox").documents == ["owl", "fox"]


def test_an_avro_decimal_as_id_and_a_bare_string_as_text(writers, parse):
    write = writers.avro(record("Row", id=logical("bytes", "decimal", precision=9, scale=2)))
    bare = writers.register('"string"', "AVRO") + b"\x06owl"
    parsed = parse(write({"id": Decimal("-0.05")}), bare)
    assert (parsed.ids, parsed.documents) == (["-0.05", "1"], [None, "owl"])


@pytest.mark.parametrize("registered_as", ["descriptor", "text"])
def test_protobuf_fields_read_as_in_json(writers, registry, registered_as):
    story = writers.news.Story(
        labels={"a": "b"}, parts=[{"text": "one"}, {"text": "two"}], author={"name": "Ann"}
    )
    story.at.FromDatetime(MOMENT)
    story.title.value, story.raw = "Owls", b"raw"
    story.extra.update({"k": ["v", 1, None]})
    story.day.year, story.day.month, story.day.day = 2025, 3, 1
    value, part = writers.protobuf(story), writers.protobuf(story.parts[0])
    if registered_as == "text":  # as Java does, which does not count a map as a nested message
        prefix = writers.register(STORY_PROTO, "PROTOBUF", {"news_author.proto": AUTHOR_PROTO})
        value = prefix + value[5:]
        part = prefix + b"\x04\x02\x00" + story.parts[0].SerializeToString()
    parser = parser_for(registry.url, text_field=("parts.text",), time_field="at")
    assert parser.whole(value) == {
        "labels": {"a": "b"},
        "id": 0,
        "desk": "HOME",
        "parts": [{"text": "one"}, {"text": "two"}],
        "author": {"name": "Ann"},
        "at": "1971-03-01T12:00:00+00:00",
        "title": "Owls",
        "raw": "raw",
        "extra": {"k": ["v", 1, None]},
        "day": "2025-03-01",
    }
    assert parser.whole(part) == {"text": "one"}
    parsed = parser.parse([value], str)
    assert (parsed.ids, parsed.documents, parsed.times) == (["0"], ["one\ntwo"], [MILLISECONDS])


def test_protobuf_as_kafka_connect_writes_it(writers, parse):
    schema = """
        syntax = "proto3"; import "confluent/meta.proto"; import "confluent/type/decimal.proto";
        message Row {
          confluent.type.Decimal id = 1;
          string text = 2 [(confluent.field_meta) = {params: [{key: "a", value: "b"}]}];
        }"""
    value = writers.register(schema, "PROTOBUF") + b"\0\n\x05\n\x01\x7b\x18\x01\x12\x03owl"
    parsed = parse(value)
    assert (parsed.ids, parsed.documents) == (["12.3"], ["owl"])


def test_bad_values_are_rejected_with_their_cause_and_the_rest_go_on(writers, parse):
    avro = writers.avro(NOTE)({"id": "a", "text": "owl"})
    proto = writers.protobuf(writers.news.Note(id="p", text="owl"))
    in_json = writers.json()({"id": "j", "text": "owl"})
    nulls = writers.register('{"type": "array", "items": "null"}', "AVRO")
    causes = {
        b"": "does not start with a zero and a schema id",
        b'{"text": "owl"}': "it seems to be plain JSON",
        b"\0\0\1\0\0abc": "schema id 65536 is not in the registry",
        bytes(9): "schema id 0 is not in the registry",
        b"\0\xff\xff\xff\xff": "schema id -1 is negative",
        avro[:-1]: "it ends too soon",
        avro + b"xy": "2 bytes are left over",
        avro[:-1] + b"\xff": "not Avro of schema id",
        avro + bytes(2000): "--max-record-size",
        proto[:-1]: "not Protobuf of schema id",
        proto[:5] + b"\x02\x10": "names no message",
        in_json[:-1]: "not JSON",
        nulls + b"\x80\x92\xf4\x01\0": "over 1,000,000 empty values",  # it has two million
        writers.register('"long"', "AVRO") + b"\2": "the record is a number",
        writers.register('syntax = "proto3"; message A { B b = 1; }', "PROTOBUF"): "not usable",
    }
    # Newer versions of fastavro refuse so many before we count them.
    [(_, cause)] = parse(nulls + b"\xfe\xff\xff\xff\xff\xff\x01").rejected
    assert "empty values" in cause or "items that take no bytes" in cause
    parsed = parse(avro, *causes, proto, in_json, max_record_size="1KB")
    assert parsed.ids == ["a", "p", "j"]
    for (_, cause), expected in zip(parsed.rejected, causes.values(), strict=True):
        assert expected in cause


def test_nesting_limits_hold(writers, parse):
    prefix = writers.avro(CHAIN)({"text": "", "next": None})[:5]
    note = {"text": "a", "reply": {"reply": {"reply": {"text": "b"}}}}
    values = [prefix + b"\0\2" * 3 + b"\0\0", writers.json()(note)]
    values.append(writers.protobuf(writers.news.Note(**note)))
    assert not parse(*values, max_depth=4).rejected
    assert ["--max-depth" in cause for _, cause in parse(*values, max_depth=3).rejected] == [
        True
    ] * 3
    assert not parse(prefix + b"\0\2" * 150 + b"\0\0").rejected
    [(_, cause)] = parse(prefix + b"\0\2" * 500_000 + b"\0\0").rejected
    assert "nests deeper" in cause


def test_no_bytes_make_the_parser_raise(writers, registry):
    parser = parser_for(registry.url)
    chain = writers.avro(CHAIN)({"text": "", "next": None})
    prefixes = [chain[:5], writers.protobuf(writers.news.Story())[:7]]
    prefixes += [prefixes[1][:5], writers.avro(NOTE)({"id": "", "text": ""})[:5]]

    @given(st.lists(st.binary(), min_size=10))
    def check(bodies):
        values = [prefix + body for prefix in prefixes for body in bodies]
        parsed = parser.parse(values, str)
        assert len(parsed.ids) + len(parsed.rejected) == len(values)

    check()


def test_an_id_that_was_unknown_works_once_it_is_registered(writers, registry):
    parser = parser_for(registry.url)
    last = writers.register('{"type": "enum", "name": "Last", "symbols": ["A"]}', "AVRO")
    value = (int.from_bytes(last) + 1).to_bytes(5) + b"\x06owl"
    assert parser.parse([value], str).rejected
    writers.avro(record("Late", text="string"))({"text": ""})
    assert parser.parse([value], str).documents == ["owl"]


def test_without_the_extra_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(registry_parser, "find_spec", lambda name: None)
    with pytest.raises(SettingsError, match=r"pip install '\.\[registry\]'"):
        parser_for("http://127.0.0.1:1")
