"""Schemas and framings of Confluent's own registry, which Apicurio cannot stand in for."""

import json
import uuid
from pathlib import Path

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import SerializationContext

from tests.kafka.registry.test_values import NOTE, parser_for
from tests.kafka.registry.writers import record
from tests.kafka.web_service import WebService

CASES = list(map(json.loads, Path(__file__).with_name("schemas.jsonl").read_text().splitlines()))
FIRST, SECOND = b"\0\0\0\0\1", b"\0\0\0\0\2"
GUID = uuid.UUID(int=7)


def avro(schema):
    return {"schema": json.dumps(schema)}


def proto(text):
    return {"schemaType": "PROTOBUF", "schema": f'syntax = "proto3"; {text}'}


def serving(answers):
    def answer(path, *_):
        found = answers.get(path.removeprefix("/schemas/").removeprefix("ids/"))
        return (200, found) if found else (404, {"error_code": 40403})

    return WebService(answer)


def whole(answer, payload):
    with serving({"1": answer}) as service:
        parser = parser_for(service.url)
        assert not parser.parse([FIRST + payload], str).rejected
        return parser.whole(FIRST + payload)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["case"])
def test_schemas_that_confluent_accepts(case):
    fields = whole(case["registry_answer"], bytes.fromhex(case["payload_hex"]))
    assert fields["text"] == case["text"]


def test_an_explicit_map_entry_is_a_map_and_counts_in_the_indexes():
    schema = proto("""message M {
        map<string, string> implicit = 1; repeated Pair tags = 2;
        message Pair { option map_entry = true; string key = 1; string value = 2; }
        message Part { string text = 1; } }""")
    assert whole(schema, b"\0\x12\6\n\1k\x12\1v") == {"implicit": {}, "tags": {"k": "v"}}
    assert whole(schema, b"\4\0\2\n\3owl") == {"text": "owl"}


@pytest.mark.parametrize("schema", ["bytes", {"type": "bytes"}])
def test_top_level_avro_bytes_have_no_length(schema):
    assert whole(avro(schema), b"A red fox") == {"text": "A red fox"}


def test_an_avro_uuid_on_fixed():
    kind = {"type": "fixed", "name": "U", "size": 16, "logicalType": "uuid"}
    schema = record("R", id=kind, again=["null", {"type": "U"}])
    expected = {"id": str(GUID), "again": str(GUID)}
    assert whole(avro(schema), GUID.bytes + b"\2" + GUID.bytes) == expected


def test_an_id_is_looked_up_under_the_subject_of_its_topic_and_then_without():
    answers = {"1?subject=a-value": avro(NOTE), "1": avro("string")}
    with serving(answers) as service:
        values = [FIRST + b"\2x\6owl", FIRST + b"\6fox"]
        parsed = parser_for(service.url).parse(values, str, topics=["a", "b"])
    assert (parsed.ids, parsed.documents) == (["x", "1"], ["owl", "fox"])


def test_a_schema_id_in_a_header_as_confluents_serializer_writes_it():
    answer = avro(NOTE) | {"id": 1, "guid": str(GUID), "subject": "a-value", "version": 1}
    context = SerializationContext("a", "value", [])
    with WebService(lambda *_: (200, answer)) as service:
        settings = {"schema.id.serializer": header_schema_id_serializer, "use.latest.version": True}
        settings |= {"auto.register.schemas": False, "subject.name.strategy.type": "TOPIC"}
        write = AvroSerializer(SchemaRegistryClient({"url": service.url}), conf=settings)
        value = write({"id": "", "text": "owl"}, context)
        assert value == b"\0\6owl"
        parsed = parser_for(service.url).parse([value], str, headers=[context.headers])
    assert (parsed.documents, service.paths[-1]) == (["owl"], f"/schemas/guids/{GUID}")


def test_a_header_holds_protobufs_message_indexes_too():
    schema = proto("message A { int32 n = 1; } message B { string text = 1; }")
    prefixes = [b"\1" + GUID.bytes + b"\2\2", FIRST + b"\2\2"]
    headers = [[("__value_schema_id", prefix)] for prefix in prefixes]
    with serving({f"guids/{GUID}": schema, "1": schema}) as service:
        parsed = parser_for(service.url).parse([b"\n\3owl"] * 2, str, headers=headers)
    assert parsed.documents == ["owl", "owl"]


def test_a_field_of_a_key_in_any_format():
    answers = {"1": avro(NOTE), "2?subject=a-key": avro(record("Key", n="long"))}
    answers |= {"3": proto("message Key { int64 n = 1; }"), "4": {**avro({}), "schemaType": "JSON"}}
    keys = [SECOND + b"\2", b"\0\0\0\0\3\0\x08\2", b'\0\0\0\0\4{"n": 3}', b'{"n": 4}', b"\n", b"?"]
    headers = [(), (), (), (), [("__key_schema_id", SECOND)], ()]
    with serving(answers) as service:
        parser = parser_for(service.url, id_field="kafka:key.n")
        parsed = parser.parse([FIRST + b"\2x\6owl"] * 6, str, keys, None, headers, ["a"] * 6)
        assert parser.tombstone_id(keys[0], (), "a") == "1"
    assert parsed.ids == ["1", "2", "3", "4", "5"]
    assert "the key has no 'kafka:key.n': not JSON" in parsed.rejected[0][1]
