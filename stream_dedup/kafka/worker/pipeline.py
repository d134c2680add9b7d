"""Loads a pipeline's metadata, or creates it together with its topics and first offsets."""

import logging
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace

import msgspec
from aiokafka import TopicPartition

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import open_fetcher, read_to_end
from stream_dedup.kafka.client.producer import open_producer
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import OtherRuleError, PipelineError
from stream_dedup.kafka.worker.formats import VERSION, PipelineMetadata, decode
from stream_dedup.kafka.worker.pacing import TransactionLimit
from stream_dedup.kafka.worker.settings import Start, WorkerSettings
from stream_dedup.kafka.worker.topics import (
    Topics,
    check_not_recreated,
    create_topics,
    find_inputs,
    topic_ids,
)
from stream_dedup.recorded import Recorded, Remembered, differences

log = logging.getLogger(__name__)


@dataclass
class Pipeline:
    """A pipeline as this worker knows it. `topics` is replaced at each periodic refresh."""

    settings: WorkerSettings
    metadata: PipelineMetadata
    topics: Topics
    input_ids: dict[str, str | None] = field(default_factory=dict)
    limit: TransactionLimit = field(default_factory=TransactionLimit)
    """One for the relay and all shards, since a quota counts all of our bytes."""

    @property
    def id(self) -> str:
        return self.metadata.id

    @property
    def internal_ids(self) -> dict[str, str | None]:
        ids = self.metadata.topic_ids
        return {name: ids[name] for name in self.settings.internal_topics if name in ids}


@dataclass
class MetadataUpdate:
    """What `update_metadata` writes: the metadata, and group offsets to commit with it."""

    metadata: PipelineMetadata | None
    offsets: Offsets = field(default_factory=dict)


async def load_pipeline(settings: WorkerSettings, cluster: Cluster) -> Pipeline:
    """Loads or creates the pipeline, and gives each new input its first offsets."""
    pipeline = await open_pipeline(cluster, settings, await find_metadata(cluster, settings))
    await initialise_inputs(cluster, pipeline, settings.start)
    return pipeline


async def open_pipeline(
    cluster: Cluster, settings: WorkerSettings, metadata: PipelineMetadata | None
) -> Pipeline:
    """Checks the settings and topics against `metadata`, and creates whatever is not there yet."""
    if metadata:
        settings = _continuing(settings, metadata)
    inputs = await find_inputs(cluster, settings)
    # Inputs may be added and dropped. If all differ, it is another pipeline of the same name.
    known = metadata.inputs if metadata and not settings.input_pattern else {}
    if known and not any(map(settings.reads, known)):
        _require_same(settings, {"input": ", ".join(known)}, {"input": ", ".join(inputs)})
    topics = await create_topics(cluster, settings, inputs, metadata)
    if not metadata:  # another worker may be first to create it
        metadata = await _create_metadata(cluster, settings, topics)
        settings = _continuing(settings, metadata)
    pipeline = Pipeline(settings, metadata, topics)
    await check_not_recreated(cluster, settings, pipeline.internal_ids)
    return pipeline


def _continuing(settings: WorkerSettings, metadata: PipelineMetadata) -> WorkerSettings:
    """With the pipeline's options where none are given. Raises PipelineError if they conflict."""
    remembered = Remembered(metadata.settings, metadata.rule)
    settings = replace(settings, options=settings.options.continuing(remembered))
    wanted = settings.shared_settings()
    if "feed" not in (metadata.settings["mode"], wanted["mode"]):  # both write the input's records
        wanted["mode"] = metadata.settings["mode"]
    _require_same(settings, metadata.settings, wanted)
    return settings


async def remember_rule(settings: WorkerSettings, cluster: Cluster) -> None:
    """Makes this worker's rule the pipeline's. Call it as a member of the group.

    Raises OtherRuleError if an option that the worker took from the pipeline has changed since.
    """
    rule, metadata = settings.options.remembered_rule(), await _read_metadata(cluster, settings)
    if not metadata or metadata.rule == rule:
        return
    if _continuing(settings, metadata).options.remembered_rule() != rule:
        raise OtherRuleError(f"pipeline {settings.name} has been given another rule")
    async with update_metadata(cluster, settings) as update:
        if update.metadata:
            update.metadata.rule = rule
    log.info("the rule of pipeline %s is now %s", settings.name, msgspec.json.encode(rule).decode())


async def _create_metadata(
    cluster: Cluster, settings: WorkerSettings, topics: Topics
) -> PipelineMetadata:
    async with update_metadata(cluster, settings) as update:
        if not update.metadata:
            if any((await admin.end_offsets(cluster, topics.changelog.every_partition)).values()):
                raise PipelineError(
                    f"topic {settings.changelog} is left from an earlier pipeline, whose topic "
                    f"{settings.metadata_topic} was deleted. {settings.how_to_reset}"
                )
            ids = await topic_ids(cluster, settings.requests, settings.replies, settings.changelog)
            shared, rule = settings.shared_settings(), settings.options.remembered_rule()
            update.metadata = PipelineMetadata(VERSION, uuid.uuid4().hex, shared, ids, rule=rule)
            update.offsets = dict.fromkeys(topics.requests.every_partition, 0)
            log.info("creating pipeline %s", settings.name)
        return update.metadata


async def initialise_inputs(cluster: Cluster, pipeline: Pipeline, start: Start | None) -> None:
    """Commits the first offsets of each new input, and lists the input in the metadata.

    An input that is listed and has no offsets has therefore lost them, which is an error unless
    `start` says where to read on.
    """
    settings, inputs = pipeline.settings, pipeline.topics.inputs
    ids = await topic_ids(cluster, *inputs)

    async def without_offsets(metadata: PipelineMetadata) -> list[Topic]:
        firsts = [TopicPartition(name, 0) for name in inputs]
        found = await admin.committed(cluster, settings.name, firsts, stable=False)
        return [
            inputs[at.topic] for at in firsts if at not in found or at.topic not in metadata.inputs
        ]

    metadata = await _read_metadata(cluster, settings)
    if not metadata or await without_offsets(metadata):
        async with update_metadata(cluster, settings) as update:
            if not (metadata := update.metadata):
                raise PipelineError(
                    f"topic {settings.metadata_topic} is empty. {settings.how_to_reset}"
                )
            for topic in await without_offsets(metadata):
                is_recreated = metadata.inputs.get(topic.name) not in (None, ids[topic.name])
                is_new = topic.name not in metadata.inputs or (
                    is_recreated and settings.input_pattern
                )
                if not (is_new or start):
                    raise lost_offsets(settings, topic.name)
                if not is_new:
                    log.warning("the offsets in %s were lost; reading from %s", topic.name, start)
                update.offsets |= await _first_offsets(cluster, settings, topic, start)
                metadata.inputs[topic.name] = ids[topic.name]
    pipeline.metadata, pipeline.input_ids = metadata, ids


async def _first_offsets(
    cluster: Cluster, settings: WorkerSettings, topic: Topic, start: Start | None
) -> Offsets:
    find = admin.end_offsets if start == "latest" else admin.first_offsets
    offsets = await find(cluster, topic.every_partition)
    if not start:  # after a reset, go on from where the group was
        found = await admin.committed(cluster, settings.name, offsets)
        offsets |= {partition: each.offset for partition, each in found.items()}
    return offsets


@asynccontextmanager
async def update_metadata(
    cluster: Cluster, settings: WorkerSettings
) -> AsyncIterator[MetadataUpdate]:
    """Yields the current metadata, and writes the caller's changes in one transaction.

    All workers use the same transactional id here. If several update at once, the last one fences
    the others, which retry.
    """
    async with open_producer(cluster, f"{settings.name}-setup") as producer:
        update = MetadataUpdate(await _read_metadata(cluster, settings))
        yield update
        topic = Topic(settings.metadata_topic, 1, {})
        end = await producer.send_one(topic, 0, msgspec.json.encode(update.metadata))
        if update.offsets:
            await producer.send_offsets(update.offsets, settings.name)
        await producer.commit()
        await producer.start()  # it returns once the commit shows
    await admin.trim(cluster, TopicPartition(topic.name, 0), end - 1)


async def find_metadata(cluster: Cluster, settings: WorkerSettings) -> PipelineMetadata | None:
    """Returns None for a pipeline that is yet to be created."""
    exists = await admin.describe(cluster, [settings.metadata_topic])
    return await _read_metadata(cluster, settings) if exists else None


async def _read_metadata(cluster: Cluster, settings: WorkerSettings) -> PipelineMetadata | None:
    at, last = TopicPartition(settings.metadata_topic, 0), None
    async with open_fetcher(cluster, [at]) as fetcher:
        async for records in read_to_end(fetcher, at):
            last = records[-1]
    return decode(PipelineMetadata, last.value, f"topic {at.topic}", msgspec.json) if last else None


def _require_same(settings: WorkerSettings, stored: Recorded, wanted: Recorded) -> None:
    if found := differences(stored, wanted, prefix="--"):
        raise PipelineError(
            f"pipeline {settings.name} runs with other settings: {found}. "
            f"Use its settings. {settings.how_to_reset}"
        )


def lost_offsets(settings: WorkerSettings, topic: str) -> PipelineError:
    return PipelineError(
        f"pipeline {settings.name} has no offsets in {topic} any more: they expired, or the topic "
        "was recreated. Records read again would be written twice. Give --start latest to skip "
        "what the topic holds, or --start earliest if none of it was read before. "
        f"{settings.how_to_reset}"
    )
