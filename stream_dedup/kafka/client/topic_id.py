"""A topic's id, which tells it from an earlier topic of the same name.

It came with version 10 of the Metadata request, in Kafka 2.8. aiokafka stops at version 5.
"""

from typing import Any

from aiokafka import errors
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    TaggedFields,
)

from stream_dedup.kafka.client.cluster import Cluster

_TEXT = CompactString("utf-8")
_ID = ("id", Schema(("high", Int64), ("low", Int64)))
_TAGS = ("tags", TaggedFields)
_BROKER = ("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS


class _Answer(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    # One topic is asked about, so all that follows its id can stay unread.
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", CompactArray(*_BROKER)),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", CompactArray(("error_code", Int16), ("name", _TEXT), _ID)),
    )


class _Question(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE, FLEXIBLE_VERSION = 3, 10, _Answer, True
    SCHEMA = Schema(
        ("topics", CompactArray(_ID, ("name", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
        _TAGS,
    )


class _TopicIdRequest(Request[_Question]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topic: str) -> None:
        self._topic = topic

    def build(self, request_struct_class: Any) -> Any:
        return request_struct_class([((0, 0), self._topic, {})], False, False, False, {})


async def topic_id(cluster: Cluster, topic: str) -> str | None:
    """None if the cluster has no topic ids."""
    try:
        [(code, _, halves)] = (await cluster.ask(_TopicIdRequest(topic))).topics
    except NotImplementedError:
        return None
    if code:
        raise errors.for_code(code)(topic)
    return "".join(f"{half % 2**64:016x}" for half in halves) if any(halves) else None
