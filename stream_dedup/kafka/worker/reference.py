"""`--reference`: indexes a topic before the inputs, and writes none of it.

Until that is done, the workers share the reference's partitions in place of the inputs'. They use a
protocol of their own, so the broker admits no worker that reads the inputs meanwhile. Offsets are
committed as for an input, which is how a restart resumes.
"""

import asyncio
import logging
from functools import partial

from aiokafka import TopicPartition

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.cluster import Cluster, retry_on_cluster
from stream_dedup.kafka.client.fetcher import open_fetcher
from stream_dedup.kafka.client.producer import RecordBuffer
from stream_dedup.kafka.client.retrying import run_together
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import TopicError
from stream_dedup.kafka.worker.inputs import InputRecord, input_records, parse_records, source_of
from stream_dedup.kafka.worker.output import Output
from stream_dedup.kafka.worker.pipeline import find_metadata, load_pipeline, update_metadata
from stream_dedup.kafka.worker.relay import Relay
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.stats import OutputSummary
from stream_dedup.kafka.worker.worker import Process, Worker

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_RECORDS_CHECKED = 1000
_FETCH_BYTES = 2**18
_AFTER_THE_END = "it came after the reference's end was fixed"

References = dict[str, list[int]]


async def index_references(process: Process) -> None:
    """Returns once the pipeline has none left to index, even if this worker was given none."""
    settings = process.settings
    on_cluster = partial(retry_on_cluster, "indexing the reference", settings.client)
    if unread := await on_cluster(partial(_register, settings)):
        log.info("indexing %s before any input", ", ".join(unread))
        waiting = on_cluster(partial(_wait_until_read, settings, unread))
        await run_together(_ReferenceWorker.join(process), waiting)
        log.info("indexed %s", ", ".join(unread))


async def _register(settings: WorkerSettings, cluster: Cluster) -> References:
    """Fixes the end of a new reference. Returns those that are not indexed yet."""
    name, metadata = settings.reference, await find_metadata(cluster, settings)
    if name and not (metadata and name in metadata.references):
        topic = await admin.require(cluster, name, "create it, or fix --reference")
        await _require_text(settings, cluster, topic)
        # Before the inputs' first offsets, so that no record can be read from both.
        ends = await admin.end_offsets(cluster, topic.every_partition)
        await load_pipeline(settings, cluster)
        async with update_metadata(cluster, settings) as update:
            if (metadata := update.metadata) and name not in metadata.references:
                metadata.references[name] = [ends[at] for at in topic.every_partition]
                update.offsets = await admin.first_offsets(cluster, ends)
    return {name: ends for name, ends in metadata.references.items() if ends} if metadata else {}


async def _require_text(settings: WorkerSettings, cluster: Cluster, topic: Topic) -> None:
    """Raises TopicError if none of its first records has text, since it is indexed only once."""
    count, hint = 0, "check --text-field, and that --reference is not a feed"
    async with open_fetcher(cluster, topic.every_partition) as fetcher:
        while count < _RECORDS_CHECKED and any(map(fetcher.lag, fetcher.positions)):
            for at, fetched in (await fetcher.read(_FETCH_BYTES)).items():
                records = [each for each in fetched if each.value is not None]
                parsed = await asyncio.to_thread(parse_records, settings.parser, at, records)
                if len(parsed.ids) > parsed.without_text:
                    return
                count += len(records)
                if parsed.rejected and not parsed.ids:
                    position, cause = parsed.rejected[0]
                    hint = f"{source_of(at, records[position])}: {cause}"
    if count:
        raise TopicError(f"none of the first records of {topic.name} can be indexed; {hint}")


async def _wait_until_read(settings: WorkerSettings, unread: References, cluster: Cluster) -> None:
    ends = {TopicPartition(name, n): end for name in unread for n, end in enumerate(unread[name])}
    while True:
        if gone := unread.keys() - (await admin.describe_expected(cluster, [*unread])).keys():
            raise TopicError(f"the reference {min(gone)} was deleted. {settings.how_to_reset}")
        found = await admin.committed(cluster, settings.name, ends, stable=False)
        if all(at in found and found[at].offset >= end for at, end in ends.items()):
            break
        await asyncio.sleep(_POLL_SECONDS)
    async with update_metadata(cluster, settings) as update:  # since the offsets will expire
        if update.metadata:
            update.metadata.references |= {name: [] for name in unread}


class _NoOutput(Output):
    def check(self, records: list[InputRecord]) -> None:
        pass

    def write(self, records: list[InputRecord]) -> tuple[RecordBuffer, OutputSummary]:
        if bad := [each for each in records if each.cause not in (None, _AFTER_THE_END)]:
            first = f"{bad[0].source}: {bad[0].cause}"
            log.warning(
                "skipped %d bad records of the reference; the first was %s", len(bad), first
            )
        return RecordBuffer(), OutputSummary()


class _ReferenceRelay(Relay):
    def _output(self) -> Output:
        return _NoOutput(self._settings, self.pipeline.topics)

    def _input_records(self, partition: TopicPartition, records: list[Record]) -> list[InputRecord]:
        ends = self.pipeline.metadata.references[partition.topic]
        found = input_records(partition, records)
        for each in found:
            if not ends or each.record.offset >= ends[partition.partition]:
                each.cause = _AFTER_THE_END
        return found


class _ReferenceWorker(Worker):
    relay_type = _ReferenceRelay
    phase = "reference"

    def _partition_counts(self) -> dict[str, int]:
        return {
            name: len(ends) for name, ends in self._pipeline.metadata.references.items() if ends
        }
