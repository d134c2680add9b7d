"""Requests of Kafka's protocol that aiokafka lacks."""

import asyncio
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition, errors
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
_TAGS = ("tags", TaggedFields)

# OffsetFetch version 7 can wait for a transaction's offset. Before Kafka 4 the group's coordinator
# applies a finished transaction a moment after it ends. An offset read in that moment would be one
# batch old, and the batch would be sent twice.

_OFFSET = ("partition", Int32), ("offset", Int64), ("epoch", Int32), ("metadata", _TEXT)


class _Offsets(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 9, 7
    _PARTITIONS = CompactArray(*_OFFSET, ("error_code", Int16), _TAGS)
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("topics", CompactArray(("name", _TEXT), ("partitions", _PARTITIONS), _TAGS)),
    )


class _Fetch(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE, FLEXIBLE_VERSION = 9, 7, _Offsets, True
    SCHEMA = Schema(
        ("group", _TEXT),
        ("topics", CompactArray(("name", _TEXT), ("partitions", CompactArray(Int32)), _TAGS)),
        ("require_stable", Boolean),
        _TAGS,
    )


class _StableFetch(Request[_Fetch]):  # type: ignore[misc]
    API_KEY = 9

    def __init__(self, group: str, partition: TopicPartition) -> None:
        self._group, self._partition = group, partition

    def build(self, request_struct_class: Any) -> Any:
        topic, number = self._partition
        return request_struct_class(self._group, [(topic, [number], {})], True, {})


async def wait_until_stable(cluster: Cluster, group: str, partition: TopicPartition) -> None:
    """Until no transaction has an offset pending there. Fence the partition's owner first."""
    with suppress(NotImplementedError):  # before Kafka 2.5
        while True:
            answer = await cluster.ask(_StableFetch(group, partition), coordinator_of=group)
            if [code for _, found, _ in answer.topics for *_, code, _ in found] == [0]:
                return
            await asyncio.sleep(0.05)


# Metadata version 10, of Kafka 2.8, gives a topic's id, which tells it from an earlier topic of the
# same name. aiokafka stops at version 5.

_ID = ("id", Schema(("high", Int64), ("low", Int64)))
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
