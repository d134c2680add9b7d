"""Joining a pipeline, or founding it: its topics, its identity and its first offsets."""

import asyncio
import logging
import uuid
from dataclasses import dataclass

import msgspec
from aiokafka import TopicPartition

from stream_dedup.kafka.client.cluster import open_cluster
from stream_dedup.kafka.client.connections import open_consumer, open_producer
from stream_dedup.kafka.client.reader import open_reader
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.formats import Charter, Decoder
from stream_dedup.kafka.worker.settings import Start, WorkerSettings
from stream_dedup.kafka.worker.topics import (
    Topics,
    check_not_recreated,
    create_topics,
    find_input,
    topic_ids,
)

log = logging.getLogger(__name__)

Offsets = dict[TopicPartition, int]


@dataclass
class Pipeline:
    """`topics` is replaced whenever the worker looks at the cluster again."""

    id: str
    settings: WorkerSettings
    topics: Topics
    topic_ids: dict[str, str | None]


async def join_pipeline(settings: WorkerSettings) -> Pipeline:
    async with open_cluster(settings.client) as cluster:
        source = await find_input(cluster, settings)
        charter = None
        if await cluster.describe([settings.charter]):
            charter = await _read_charter(settings)
        topics = await create_topics(cluster, settings, source, established=charter is not None)
        if charter:
            await check_not_recreated(cluster, settings, charter.topic_ids)
        internal_ids = await topic_ids(cluster, settings.sketched, settings.changelog)
        input_id = await topic_ids(cluster, settings.input)
        for topic in internal_ids:
            await cluster.trim(TopicPartition(topic, 0), 0)  # fails now, without the permission
    if not charter or await _missing_offsets(settings, topics):
        charter = await _establish(
            settings, topics, Charter(1, uuid.uuid4().hex, settings.agreed(), internal_ids)
        )
    return Pipeline(charter.id, settings, topics, internal_ids | input_id)


async def _establish(settings: WorkerSettings, topics: Topics, proposed: Charter) -> Charter:
    """Writes the charter and every first offset in one transaction.

    So a pipeline with a charter and no offsets has lost them. Workers that start together
    fence one another here, and the last sees what the others did.
    """
    async with open_producer(settings.client, f"{settings.name}-setup") as producer:
        established = await _read_charter(settings)
        charter = established or proposed
        offsets = await (_missing_offsets if established else _first_offsets)(settings, topics)
        async with asyncio.timeout(settings.client.deadline):
            await producer.begin_transaction()
            if not established:
                await producer.send_and_wait(settings.charter, msgspec.json.encode(charter))
            if offsets:
                await producer.send_offsets_to_transaction(offsets, settings.name)
            await producer.commit_transaction()
    if not established:
        log.info("founded pipeline %s", settings.name)
    elif offsets:
        log.warning("the offsets of %s were lost; reading from %s", settings.name, settings.start)
    return charter


async def _read_charter(settings: WorkerSettings) -> Charter | None:
    """Refuses one that disagrees with this worker."""
    async with open_reader(settings.client, TopicPartition(settings.charter, 0)) as reader:
        while reader.lag:
            for record in await reader.read():
                decode = Decoder(msgspec.json.Decoder(Charter), f"topic {settings.charter}")
                return _agreeing(decode(record.value), settings)
    return None


def _agreeing(charter: Charter, settings: WorkerSettings) -> Charter:
    theirs, ours = charter.settings, settings.agreed()
    differences = [
        f"--{name} is {theirs.get(name, 'unset')} there and {ours.get(name, 'unset')} here"
        for name in theirs | ours
        if theirs.get(name) != ours.get(name)
    ]
    if differences:
        raise PipelineError(
            f"pipeline {settings.name} runs with other settings: {', '.join(differences)}. "
            f"Use its settings. {settings.how_to_reset}"
        )
    return charter


async def _first_offsets(settings: WorkerSettings, topics: Topics) -> Offsets:
    ends = await _bounds(settings, "latest", topics.sketched, topics.changelog)
    if used := [partition.topic for partition, end in ends.items() if end]:
        raise PipelineError(
            f"topic {used[0]} is left from an earlier pipeline, whose topic {settings.charter} "
            f"was deleted. {settings.how_to_reset}"
        )
    offsets = await _bounds(settings, settings.start or "earliest", topics.input)
    if not settings.start:
        offsets |= await _committed(settings, topics.input)  # after a reset, go on from there
    return offsets | dict.fromkeys(_partitions(topics.sketched), 0)


async def _missing_offsets(settings: WorkerSettings, topics: Topics) -> Offsets:
    """Nothing, unless Kafka has dropped the group's offsets, as it does a deleted topic's."""
    committed = await _committed(settings, topics.input, topics.sketched)
    if TopicPartition(settings.input, 0) in committed:
        return {}
    if not settings.start:
        raise lost_offsets(settings)
    # Their true offsets are in the changelog.
    shards = [shard for shard in _partitions(topics.sketched) if shard not in committed]
    return await _bounds(settings, settings.start, topics.input) | dict.fromkeys(shards, 0)


def lost_offsets(settings: WorkerSettings) -> PipelineError:
    return PipelineError(
        f"pipeline {settings.name} has no offsets in {settings.input} any more: they expired, or "
        "the topic was recreated. Records read again would be duplicates of themselves. "
        "Give --start latest to skip what the topic holds, or --start earliest if none of it "
        f"was read before. {settings.how_to_reset}"
    )


async def _committed(settings: WorkerSettings, *topics: Topic) -> Offsets:
    async with open_cluster(settings.client) as cluster:
        return await cluster.committed(settings.name, _partitions(*topics))


async def _bounds(settings: WorkerSettings, which: Start, *topics: Topic) -> Offsets:
    async with open_consumer(settings.client) as consumer:
        find = consumer.beginning_offsets if which == "earliest" else consumer.end_offsets
        return dict(await find(_partitions(*topics)))


def _partitions(*topics: Topic) -> list[TopicPartition]:
    return [TopicPartition(topic.name, n) for topic in topics for n in range(topic.partitions)]
