"""Requests that aiokafka lacks, or encodes slowly. Responses are read only as far as we need."""

import struct
from typing import Any

from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.types import (
    Array,
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    String,
    TaggedFields,
)

_TEXT = CompactString("utf-8")
_TAGS = "tags", TaggedFields
_THROTTLE = "throttle_time_ms", Int32
_ERROR = "error_code", Int16
_PARTITION = "partition", Int32
_EPOCH = "leader_epoch", Int32
_OFFSET = _PARTITION, ("offset", Int64), _EPOCH, ("metadata", _TEXT)
_BROKER = ("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT)
_TOPIC_ID = "id", Schema(("high", Int64), ("low", Int64))
NO_TAGS: dict[int, bytes] = {}


def tagged(structures: list[Any]) -> list[Any]:
    """Appends the empty tagged fields that end each structure of a flexible version."""
    return [(*structure, NO_TAGS) for structure in structures]


def _topics(partitions: Any) -> tuple[str, Any]:
    return "topics", CompactArray(("name", _TEXT), ("partitions", partitions), _TAGS)


def define_request(
    name: str, key: int, version: int, fields: list[Any], answer: list[Any], flexible: bool = True
) -> Any:
    """Defines a request of one version. Its class takes the value of each field."""
    api = {"API_KEY": key, "API_VERSION": version}
    members = {
        "SCHEMA": Schema(*fields, _TAGS) if flexible else Schema(*fields),
        "RESPONSE_TYPE": type(f"{name}Response", (Response,), api | {"SCHEMA": Schema(*answer)}),
        "FLEXIBLE_VERSION": flexible,
    }
    layout = type(f"{name}Struct", (RequestStruct,), api | members)

    class Versioned(Request[layout]):  # type: ignore[misc]
        API_KEY = key

        def __init__(self, *values: Any) -> None:
            self._values = (*values, NO_TAGS) if flexible else values

        def build(self, request_struct_class: Any) -> Any:
            return request_struct_class(*self._values)

    Versioned.__name__ = name
    return Versioned


class Produce(ProduceRequest):  # type: ignore[misc]
    """Takes each batch as a list of pieces and joins them once, not at each level of nesting.

    This is the layout of versions 3 to 8. The pinned aiokafka has no later one.
    """

    def build(self, request_struct_class: Any) -> Any:
        request, text = super().build(request_struct_class), String("utf-8").encode
        pieces = [text(request.transactional_id)]
        pieces.append(
            struct.pack(">hii", request.required_acks, request.timeout, len(request.topics))
        )
        for topic, batches in request.topics:
            pieces += text(topic), Int32.encode(len(batches))
            for partition, batch in batches:
                pieces += struct.pack(">ii", partition, sum(map(len, batch))), *batch
        request.encode = lambda: b"".join(pieces)
        return request


class _EpochEnd(Schema):  # type: ignore[misc]
    """Puts a partition's number before its error code, as other responses have it."""

    def decode(self, data: Any) -> tuple[int, ...]:
        code, number, *rest = super().decode(data)
        return number, code, *rest


def _plain_topics(partition: Any) -> tuple[str, Any]:
    return "topics", Array(("name", String("utf-8")), ("partitions", Array(partition)))


_TRANSACTION = (
    *(("id", _TEXT), ("state", _TEXT), ("timeout_ms", Int32), ("start_time", Int64)),
    *(("producer_id", Int64), ("producer_epoch", Int16), _topics(CompactArray(Int32))),
)

# Kafka 2.3. It asks where a leader epoch ends in the present leader's log (KIP-320).
OffsetForLeaderEpoch = define_request(
    "OffsetForLeaderEpoch",
    23,
    3,
    [("replica", Int32), _plain_topics(Schema(_PARTITION, ("current_epoch", Int32), _EPOCH))],
    [_THROTTLE, _plain_topics(_EpochEnd(_ERROR, _PARTITION, _EPOCH, ("end_offset", Int64)))],
    flexible=False,
)

# Kafka 2.5. With `require_stable` it refuses to answer while a transaction has an offset pending.
OffsetFetch = define_request(
    "OffsetFetch",
    9,
    7,
    [("group", _TEXT), _topics(CompactArray(Int32)), ("require_stable", Boolean)],
    [_THROTTLE, _topics(CompactArray(*_OFFSET, _ERROR, _TAGS)), _ERROR],
)

# Kafka 2.5. The coordinator refuses it unless the member is in the group's present generation.
TxnOffsetCommit = define_request(
    "TxnOffsetCommit",
    28,
    3,
    [
        ("transactional_id", _TEXT),
        ("group", _TEXT),
        ("producer_id", Int64),
        ("producer_epoch", Int16),
        ("generation", Int32),
        ("member_id", _TEXT),
        ("instance_id", _TEXT),
        _topics(CompactArray(*_OFFSET, _TAGS)),
    ],
    [_THROTTLE, _topics(CompactArray(_PARTITION, _ERROR, _TAGS))],
)

# Kafka 3.0. It gives a transaction's state, and the partitions that it has included.
DescribeTransactions = define_request(
    "DescribeTransactions",
    65,
    0,
    [("transactional_ids", CompactArray(_TEXT))],
    [_THROTTLE, ("transactions", CompactArray(_ERROR, *_TRANSACTION, _TAGS))],
)

# Kafka 2.8. It gives a topic's id, which tells it from an earlier topic of the same name.
# Ask about one topic only, since what follows the first id is not read.
TopicIdMetadata = define_request(
    "Metadata",
    3,
    10,
    [
        ("topics", CompactArray(_TOPIC_ID, ("name", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
    ],
    [
        _THROTTLE,
        ("brokers", CompactArray(*_BROKER, _TAGS)),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", CompactArray(_ERROR, ("name", _TEXT), _TOPIC_ID)),
    ],
)
