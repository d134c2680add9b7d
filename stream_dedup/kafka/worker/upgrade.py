"""Taking over a pipeline of an earlier release, whose workers must all have stopped.

One of 0.2.0 or 0.3.0 only gets the new version number. Shards ignore its requests, and relays
repeat them.

Workers of 0.1.0 sent each whole record to its shard through `<name>-sketched`, and committed its
input offset at once. So what is left in that topic must go out first. leftovers.py does that.
"""

import logging

import msgspec
from aiokafka import TopicPartition

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import open_fetcher, read_to_end
from stream_dedup.kafka.client.producer import TransactionalProducer
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.formats import PROGRESS_HEADER, VERSION, Decoder, Progress
from stream_dedup.kafka.worker.pipeline import Pipeline, initialise_inputs, update_metadata
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.topics import topic_ids

log = logging.getLogger(__name__)


async def take_over(pipeline: Pipeline) -> None:
    """Call it as a member of the group, which no old worker can be at the same time."""
    settings = pipeline.settings
    with Cluster(settings.client) as cluster:
        async with update_metadata(cluster, settings) as update:
            metadata = update.metadata
            if metadata and metadata.version < VERSION:
                if metadata.version == 1:
                    await _fence_old_workers(cluster, pipeline, [*metadata.inputs])
                    update.offsets = await _sketched_offsets(cluster, pipeline)
                    ids = await topic_ids(cluster, settings.requests, settings.replies)
                    metadata.topic_ids |= ids
                metadata.version = VERSION
                log.info("upgrading pipeline %s; earlier releases cannot run it", settings.name)
        await initialise_inputs(cluster, pipeline, settings.start)


async def _fence_old_workers(cluster: Cluster, pipeline: Pipeline, inputs: list[str]) -> None:
    """That also ends the transactions that they left open."""
    settings, found = pipeline.settings, await admin.describe(cluster, inputs)
    counts = {"sketch": sum(each.partitions for each in found.values()), "match": settings.shards}
    for stage, count in counts.items():
        for number in range(count):
            await TransactionalProducer(cluster, f"{settings.name}-{stage}-{number}").start()


async def _sketched_offsets(cluster: Cluster, pipeline: Pipeline) -> Offsets:
    """How far each shard had got, by its last changelog record: a group's offsets may expire."""
    settings = pipeline.settings
    decode = Decoder(msgspec.msgpack.Decoder(Progress), f"a record in {settings.changelog}")
    offsets = dict.fromkeys(sketched_partitions(settings), 0)
    for sketched, changelog in zip(offsets, pipeline.topics.changelog.every_partition, strict=True):
        async with open_fetcher(cluster, [changelog]) as fetcher:
            first, start, last = fetcher.firsts[changelog], fetcher.ends[changelog], None
            while not last and start > first:
                start = max(first, start - 16 - (fetcher.ends[changelog] - start))
                fetcher.positions[changelog] = start
                async for records in read_to_end(fetcher, changelog):
                    last = records[-1]
        if last:
            offsets[sketched] = decode(dict(last.headers).get(PROGRESS_HEADER)).next_offset
    committed = await admin.committed(cluster, settings.name, offsets)
    firsts, ends = (
        await admin.first_offsets(cluster, offsets),
        await admin.end_offsets(cluster, offsets),
    )
    for at, offset in offsets.items():
        if (
            not max(firsts[at], committed[at].offset if at in committed else 0)
            <= offset
            <= ends[at]
        ):
            raise PipelineError(
                f"topics {settings.sketched} and {settings.changelog} disagree on how far shard "
                f"{at.partition} has got: one of them has lost records. {settings.how_to_reset}"
            )
    return offsets


def sketched_partitions(settings: WorkerSettings) -> list[TopicPartition]:
    return [TopicPartition(settings.sketched, shard) for shard in range(settings.shards)]
