"""Sends dropped records to their input partitions again, with the header that lets them pass."""

import re
from collections import defaultdict
from collections.abc import AsyncIterator, Collection
from typing import NamedTuple

from aiokafka import TopicPartition

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import open_fetcher
from stream_dedup.kafka.client.producer import RecordBuffer, open_producer
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import TopicError
from stream_dedup.records.events import FORCE_HEADER, ID_HEADER, OWN_HEADERS, SOURCE_HEADER

_SOURCE = re.compile(rb"[\w.-]+:[0-9]{1,9}:[0-9]{1,19}")


class Dropped(NamedTuple):
    """`source` is the record's TOPIC:PARTITION:OFFSET in the input."""

    id: str
    source: str
    record: Record


async def restore(
    name: str, dropped_topic: str, ids: Collection[str], cluster: Cluster
) -> list[tuple[Dropped, bool]]:
    """Each dropped record with one of the ids, and whether it had been restored before.

    All are sent in one transaction. A restored record's header names its source, and that is how a
    later call knows it. Raises TopicError, and sends none, if one would replace a newer value.
    """
    kept_in = await admin.require(cluster, dropped_topic, "check --name and --dropped")
    dropped = await _find(cluster, kept_in, set(ids))
    by_partition: dict[TopicPartition, dict[int, Dropped]] = defaultdict(dict)
    for each in dropped:
        topic, partition, offset = each.source.split(":")
        by_partition[TopicPartition(topic, int(partition))][int(offset)] = each
    # Started before the inputs are read, so that it fences a call that runs at the same time.
    async with open_producer(cluster, f"{name}-restore") as producer:
        buffer, restored = RecordBuffer(), set[bytes | None]()
        for at, by_offset in by_partition.items():
            destination = await admin.require(cluster, at.topic, "it was the records' input")
            latest = {each.record.key: 0 for each in by_offset.values()}
            async for record in _read_from(cluster, at, min(by_offset)):
                restored.update(value for name, value in record.headers if name == FORCE_HEADER)
                if destination.compacted and record.key in latest:
                    latest[record.key] = record.offset
            for number, (id, source, record) in sorted(by_offset.items()):
                if source.encode() not in restored:
                    if (newer := latest[record.key]) > number and newer not in by_offset:
                        raise TopicError(
                            f"nothing was restored: {at.topic} is compacted, so {id!r} "
                            f"from {source} would replace the newer value at offset {newer}"
                        )
                    headers = [each for each in record.headers if each[0] not in OWN_HEADERS]
                    headers.append((FORCE_HEADER, source.encode()))
                    outgoing = record.timestamp, record.key, record.value, headers, None
                    buffer.add(destination, at.partition, outgoing)
        if packed := buffer.pack(producer):
            (await producer.send(packed)).require_all()
            await producer.commit()
            await producer.start()  # it returns once the commit shows
    return [(each, each.source.encode() in restored) for each in dropped]


async def _find(cluster: Cluster, topic: Topic, ids: set[str]) -> list[Dropped]:
    found = []
    for at in topic.every_partition:
        async for record in _read_from(cluster, at, 0):
            headers = {name: value or b"" for name, value in record.headers}
            id = headers.get(ID_HEADER, b"").decode(errors="replace")
            if id in ids and _SOURCE.fullmatch(source := headers.get(SOURCE_HEADER, b"")):
                found.append(Dropped(id, source.decode(), record))
    return found


async def _read_from(cluster: Cluster, at: TopicPartition, offset: int) -> AsyncIterator[Record]:
    """Up to the end that the partition has now. It waits for transactions that are open."""
    [end] = (await admin.end_offsets(cluster, [at], stable=False)).values()
    async with open_fetcher(cluster, [at]) as fetcher:
        fetcher.positions[at] = max(offset, fetcher.firsts[at])
        while fetcher.positions[at] < end:
            for record in (await fetcher.read(2**22)).get(at, ()):
                yield record
