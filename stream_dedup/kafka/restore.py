"""Sends dropped records to their input partitions again, with the header that lets them pass."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from aiokafka import TopicPartition

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import open_fetcher, read_to_end
from stream_dedup.kafka.client.producer import RecordBuffer, open_producer
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import TopicError
from stream_dedup.records.events import FORCE_HEADER, ID_HEADER, OWN_HEADERS, SOURCE_HEADER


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
    later call knows it.
    """
    dropped = await _find(cluster, await _described(cluster, dropped_topic), set(ids))
    by_partition: dict[TopicPartition, dict[int, Dropped]] = defaultdict(dict)
    for each in dropped:
        topic, partition, offset = each.source.split(":")
        by_partition[TopicPartition(topic, int(partition))][int(offset)] = each
    # Started before the inputs are read, so that it fences a call that runs at the same time.
    async with open_producer(cluster, f"{name}-restore") as producer:
        buffer, restored = RecordBuffer(), set[bytes | None]()
        for at, by_offset in by_partition.items():
            destination = await _described(cluster, at.topic)
            restored |= await _forced_from(cluster, at, min(by_offset))
            for _, (_, source, record) in sorted(by_offset.items()):
                if source.encode() not in restored:
                    headers = [each for each in record.headers if each[0] not in OWN_HEADERS]
                    headers.append((FORCE_HEADER, source.encode()))
                    outgoing = record.timestamp, record.key, record.value, headers, None
                    buffer.add(destination, at.partition, outgoing)
        if packed := buffer.pack(producer):
            (await producer.send(packed)).require_all()
            await producer.commit()
            await producer.start()  # it returns once the commit shows
    return [(each, each.source.encode() in restored) for each in dropped]


async def _described(cluster: Cluster, name: str) -> Topic:
    if not (topic := (await admin.describe_expected(cluster, [name])).get(name)):
        raise TopicError(f"topic {name} does not exist; check --name and --dropped")
    return topic


async def _find(cluster: Cluster, topic: Topic, ids: set[str]) -> list[Dropped]:
    found = []
    for at in topic.every_partition:
        async with open_fetcher(cluster, [at]) as fetcher:
            end = fetcher.ends[at]  # a busy topic's end might never be reached
            async for records in read_to_end(fetcher, at):
                for record in records:
                    headers = {name: value or b"" for name, value in record.headers}
                    id = headers.get(ID_HEADER, b"").decode(errors="replace")
                    if id in ids and SOURCE_HEADER in headers:
                        found.append(Dropped(id, headers[SOURCE_HEADER].decode(), record))
                if fetcher.positions[at] >= end:
                    break
    return found


async def _forced_from(cluster: Cluster, at: TopicPartition, offset: int) -> set[bytes | None]:
    """The values of the header from this offset on. It waits for transactions that are open."""
    [end] = (await admin.end_offsets(cluster, [at], stable=False)).values()
    found: set[bytes | None] = set()
    async with open_fetcher(cluster, [at]) as fetcher:
        fetcher.positions[at] = max(offset, fetcher.firsts[at])
        while fetcher.positions[at] < end:
            records = (await fetcher.read(2**22)).get(at, ())
            found.update(v for each in records for name, v in each.headers if name == FORCE_HEADER)
    return found
