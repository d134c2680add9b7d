"""Waiting for a transaction's offset to show, with version 7 of OffsetFetch, which aiokafka lacks.

Before Kafka 4 the group's coordinator applies a finished transaction a moment after it ends.
An offset read in that moment would be one batch old, and the batch would be sent twice.
"""

import asyncio
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition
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
