"""Takes over a pipeline of an earlier release, before a worker joins it.

Version 1 is that of 0.1.0, 2 that of 0.2.0, and 3 that of 0.3.0. None of them stored a rule. Their
changelogs need no conversion, and shards ignore their requests, which relays then repeat.

Workers of 0.1.0 sent each whole record to its shard through `<name>-sketched`, and committed its
input offset at once. So what is left in that topic must go out before any new input.
"""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import msgspec
from aiokafka import TopicPartition
from aiokafka.coordinator.protocol import ConsumerProtocolMemberMetadata

from stream_dedup.dedup.engine import read_remembered
from stream_dedup.errors import StateError
from stream_dedup.index.folder import find_states
from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record, new_record
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.cluster import Cluster, retry_on_cluster
from stream_dedup.kafka.client.fetcher import open_fetcher, read_to_end
from stream_dedup.kafka.client.group import Group
from stream_dedup.kafka.client.producer import TransactionalProducer, open_producer
from stream_dedup.kafka.client.retrying import run_together
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.formats import (
    PROGRESS_HEADER,
    VERSION,
    PipelineMetadata,
    Progress,
    decode,
)
from stream_dedup.kafka.worker.inputs import InputRecord
from stream_dedup.kafka.worker.pipeline import (
    Pipeline,
    find_metadata,
    open_pipeline,
    update_metadata,
)
from stream_dedup.kafka.worker.relay import Relay
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.topics import topic_ids
from stream_dedup.kafka.worker.worker import Process, Worker

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


async def upgrade_pipeline(process: Process) -> None:
    """Returns once the pipeline is in the current format. A crash at any point is harmless."""
    settings = process.settings
    metadata = await retry_on_cluster("starting", settings.client, partial(_take_over, settings))
    if metadata and settings.sketched in metadata.topic_ids:
        upgrading = partial(retry_on_cluster, "upgrading", settings.client)
        if await upgrading(partial(_left_to_send, settings)):
            log.info("processing the records left in %s before any new input", settings.sketched)
            sent = upgrading(partial(_wait_until_sent, settings))
            await run_together(_LeftoverWorker.join(process), sent)
        await upgrading(partial(_retire_sketched, settings))


async def _take_over(settings: WorkerSettings, cluster: Cluster) -> PipelineMetadata | None:
    metadata = await find_metadata(cluster, settings)
    if not metadata or metadata.version == VERSION:
        return metadata
    topics = [settings.requests, *metadata.topic_ids]
    if metadata.version == 1:
        metadata.inputs[str(metadata.settings.pop("input"))] = None
        if not await admin.describe_expected(cluster, [settings.sketched]):
            problem = f"internal topic {settings.sketched} was deleted"
            raise PipelineError(f"{problem}. {settings.how_to_reset}")
    metadata.rule = dict(_earlier_rule(settings))
    pipeline = await open_pipeline(cluster, settings, metadata)
    # The broker refuses this member while any old worker runs. It keeps its topics' offsets.
    group = Group(settings.name, "stream-dedup-upgrade")
    subscription = ConsumerProtocolMemberMetadata(0, [*topics, *metadata.inputs], b"")
    try:
        with Cluster(settings.client.for_joining()) as joining:
            while await group.join(joining, subscription.encode(), lambda _: {}) is None:
                pass
        async with update_metadata(cluster, settings) as update:
            if update.metadata and update.metadata.version < VERSION:
                update.metadata = await _convert(cluster, pipeline)
        return update.metadata
    finally:
        await group.leave(settings.client)


def _earlier_rule(settings: WorkerSettings) -> Mapping[str, Any]:
    """What this worker's copy of a shard shows of the rule, if it has one."""
    with suppress(StateError):  # a damaged copy is rebuilt later
        if remembered := read_remembered(find_states(settings.state)[0]):
            return remembered.rule
    return {"window": "forever"}


async def _convert(cluster: Cluster, pipeline: Pipeline) -> PipelineMetadata:
    settings, metadata = pipeline.settings, pipeline.metadata
    log.info("upgrading pipeline %s; earlier releases cannot run it", settings.name)
    if metadata.version == 1:
        inputs = await admin.describe(cluster, metadata.inputs)
        for number in range(sum(each.partitions for each in inputs.values())):
            await TransactionalProducer(cluster, f"{settings.name}-sketch-{number}").start()
        metadata.topic_ids |= await topic_ids(cluster, settings.requests, settings.replies)
    for shard in range(settings.shards):
        await _convert_progress(cluster, pipeline, shard)
    metadata.version, metadata.rule = VERSION, settings.options.remembered_rule()
    return metadata


async def _convert_progress(cluster: Cluster, pipeline: Pipeline, shard: int) -> None:
    """Fences a shard's old owner. If its changelog ends in version 1, adds a record that does not.

    That version's offset is in `<name>-sketched`. It goes to the group, whose own may be lost.
    """
    settings, changelog = pipeline.settings, pipeline.topics.changelog
    async with open_producer(cluster, settings.shard_owner(shard)) as producer:
        last = await _last_progress(cluster, TopicPartition(changelog.name, shard))
        if last and last.version > 1:
            return
        if pipeline.metadata.version == 1:
            at, offset = TopicPartition(settings.sketched, shard), last.next_offset if last else 0
            done, ends = await _sent_and_ends(cluster, settings, [at])
            if not done[at] <= offset <= ends[at]:
                raise PipelineError(
                    f"topics {at.topic} and {changelog.name} disagree on how far shard "
                    f"{shard} has got: one of them has lost records. {settings.how_to_reset}"
                )
            await producer.send_offsets({at: offset}, settings.name)
        if last:
            headers = [(PROGRESS_HEADER, msgspec.msgpack.encode(Progress(VERSION, 0, 0)))]
            await producer.send_one(changelog, shard, None, headers)
        await producer.commit()


async def _last_progress(cluster: Cluster, changelog: TopicPartition) -> Progress | None:
    async with open_fetcher(cluster, [changelog]) as fetcher:
        first, start, last = fetcher.firsts[changelog], fetcher.ends[changelog], None
        while not last and start > first:
            start = max(first, start - 16 - (fetcher.ends[changelog] - start))
            fetcher.positions[changelog] = start
            async for records in read_to_end(fetcher, changelog):
                last = records[-1]
    place = f"a record in {changelog.topic}"
    return decode(Progress, dict(last.headers).get(PROGRESS_HEADER), place) if last else None


async def _sent_and_ends(
    cluster: Cluster, settings: WorkerSettings, partitions: list[TopicPartition]
) -> tuple[Offsets, Offsets]:
    sent = await admin.first_offsets(cluster, partitions)
    committed = await admin.committed(cluster, settings.name, partitions, stable=False)
    sent |= {at: max(sent[at], each.offset) for at, each in committed.items()}
    return sent, await admin.end_offsets(cluster, partitions)


async def _left_to_send(settings: WorkerSettings, cluster: Cluster) -> list[TopicPartition]:
    for topic in (await admin.describe_expected(cluster, [settings.sketched])).values():
        sent, ends = await _sent_and_ends(cluster, settings, topic.every_partition)
        return [at for at in topic.every_partition if sent[at] < ends[at]]
    return []


async def _wait_until_sent(settings: WorkerSettings, cluster: Cluster) -> None:
    while await _left_to_send(settings, cluster):
        await asyncio.sleep(_POLL_SECONDS)


async def _retire_sketched(settings: WorkerSettings, cluster: Cluster) -> None:
    async with update_metadata(cluster, settings) as update:
        if update.metadata:
            update.metadata.topic_ids.pop(settings.sketched, None)
    log.info("topic %s is no longer needed, and may be deleted", settings.sketched)


class _Envelope(msgspec.Struct, array_like=True):
    """The start of the last header of a record in `<name>-sketched`: where the record came from."""

    version: Literal[1]
    partition: int
    offset: int
    time: int | None


class _Leftover(InputRecord, kw_only=True):
    read_from: TopicPartition


class _LeftoverRelay(Relay):
    """Reads `<name>-sketched`, and turns its records back into input records."""

    async def partitions(self, cluster: Cluster) -> list[TopicPartition]:
        left = await _left_to_send(self._settings, cluster)
        return left if 0 in self._assignment.tasks.shards else []

    def _input_records(self, partition: TopicPartition, records: list[Record]) -> list[InputRecord]:
        topic = next(iter(self.pipeline.metadata.inputs))  # version 1 had one
        inputs: list[InputRecord] = []
        for each in records:
            content = each.headers[-1][1] if each.headers else None
            sent = decode(_Envelope, content, f"a record in {partition.topic}")
            record = new_record(each.offset, sent.time, each.key, each.value, each.headers[:-1])
            origin = TopicPartition(topic, sent.partition)
            source = f"{topic}:{sent.partition}:{sent.offset}"
            inputs.append(_Leftover(record, origin, source, read_from=partition))
        return inputs

    def _offsets_after(self, records: list[Any]) -> Offsets:
        return {each.read_from: each.record.offset + 1 for each in records}


class _LeftoverWorker(Worker):
    """Runs its shards as any worker does. The owner of shard 0 sends the leftovers."""

    relay_type = _LeftoverRelay
