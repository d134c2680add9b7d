"""The oldest records of some topics, as a sample for `tune`. It joins no group and only reads."""

import heapq
import math
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple

from aiokafka import TopicPartition

from stream_dedup.dedup.batch import addressed
from stream_dedup.errors import DocumentError, InputError
from stream_dedup.features.document import Document
from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.cluster import Cluster, run_once
from stream_dedup.kafka.client.fetcher import Fetcher, open_fetcher
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.worker.inputs import parse_records, source_of
from stream_dedup.records.columns import names
from stream_dedup.records.options import KAFKA_HEADER, KAFKA_KEY
from stream_dedup.records.parser import Parser
from stream_dedup.tuning.sample import MOST_BYTES, Sample

_FETCH_BYTES = 2**18


class Reject(NamedTuple):
    partition: TopicPartition
    record: Record
    cause: str

    def __str__(self) -> str:
        return f"{source_of(self.partition, self.record)}: {self.cause}"


class _Parsed(NamedTuple):
    partition: TopicPartition
    record: Record
    id: str
    document: Document
    scope: str | None
    time: int


def sample_topics(
    client: ClientSettings,
    topics: Sequence[str],
    parser: Parser,
    limit: int,
    label_field: str | None,
    on_reject: Callable[[Reject], None],
) -> Sample:
    """Samples the committed records. It skips bad ones as a worker does, up to `limit`."""

    async def read(cluster: Cluster) -> Sample:
        found = [await admin.require(cluster, name, "check --topic") for name in topics]
        partitions = [each for topic in found for each in topic.every_partition]
        async with open_fetcher(cluster, partitions) as fetcher:
            return await collect(_oldest_first(fetcher, parser))

    async def collect(records: AsyncIterator[_Parsed | Reject]) -> Sample:
        sample, held_bytes = Sample(), 0
        async for each in records:
            if len(sample) == limit or sample.rejected > limit or held_bytes > MOST_BYTES:
                sample.is_all = False
                break
            if isinstance(each, Reject):
                sample.rejected += 1
                on_reject(each)
                continue
            sample.ids.append(each.id)
            sample.documents.append(each.document)
            sample.scopes.append(each.scope)
            sample.times.append(each.time)
            if label_field is not None:
                sample.labels.append(_label(each, parser, label_field))
            held_bytes += len(each.record.value or b"")
        if sample.labels and not any(sample.labels):
            raise InputError(f"--label-field: no record has a value in {label_field!r}")
        return sample

    return run_once(f"read {', '.join(topics)}", client, read)


async def _oldest_first(fetcher: Fetcher, parser: Parser) -> AsyncIterator[_Parsed | Reject]:
    """Merges the partitions by time, as a worker does, so that copies stay close together."""
    ends = dict(fetcher.ends)
    waiting: dict[TopicPartition, deque[_Parsed | Reject]] = {each: deque() for each in ends}
    heads: list[tuple[float, int, TopicPartition]] = []
    taken = dict.fromkeys(ends, 0)  # so that partitions whose times are equal take turns

    async def queue(partition: TopicPartition) -> None:
        while not waiting[partition] and fetcher.positions[partition] < ends[partition]:
            records = (await fetcher.read(_FETCH_BYTES, [partition])).get(partition, [])
            values = [r for r in records if r.value is not None and r.offset < ends[partition]]
            waiting[partition].extend(_parse(partition, values, parser))
        if waiting[partition]:
            head = waiting[partition][0]
            time = head.time if isinstance(head, _Parsed) else -math.inf
            heapq.heappush(heads, (time, taken[partition], partition))

    for partition in ends:
        await queue(partition)
    while heads:
        *_, partition = heapq.heappop(heads)
        taken[partition] += 1
        yield waiting[partition].popleft()
        await queue(partition)


def _parse(
    partition: TopicPartition, records: list[Record], parser: Parser
) -> list[_Parsed | Reject]:
    parsed = parse_records(parser, partition, records)
    good = [records[at] for at in parsed.positions]
    scopes = parsed.scopes or repeat(None)
    columns = good, parsed.ids, addressed(parsed, parser.options.guards), scopes, parsed.times or []
    found: list[_Parsed | Reject] = [*map(partial(_Parsed, partition), *columns)]
    for at, cause in parsed.rejected:
        found.insert(at, Reject(partition, records[at], cause))
    return found


def _label(each: _Parsed, parser: Parser, path: str) -> str:
    record, topic = each.record, each.partition.topic
    try:
        if path.startswith((KAFKA_KEY, KAFKA_HEADER)):
            fields = {path: parser.kafka_field(path, record.key, record.headers, topic)}
        else:
            fields = parser.whole(record.value or b"", record.headers, topic)
        return names([fields], path)[0]
    except DocumentError as error:
        place = source_of(each.partition, each.record)
        raise InputError(f"{place}: --label-field: {error.cause}") from None
