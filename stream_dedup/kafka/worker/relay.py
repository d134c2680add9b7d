"""A worker's input partitions, from the group's offsets to the output.

These are the steps. commit_order.py says in which order they come, and why.
"""

import asyncio
import logging
import time
from collections.abc import Iterator, Mapping
from typing import Any

from aiokafka import TopicPartition

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.admin import Committed, Offsets
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import Fetcher, LogTruncatedError
from stream_dedup.kafka.client.producer import (
    Packed,
    Producer,
    RefusedRecord,
    Seal,
    TransactionalProducer,
)
from stream_dedup.kafka.client.retrying import RetriableError, stop
from stream_dedup.kafka.errors import PipelineError, TopicError
from stream_dedup.kafka.worker.inputs import InputRecord, InputSketcher, input_records, qualify_ids
from stream_dedup.kafka.worker.membership import Assignment
from stream_dedup.kafka.worker.offset_guard import OffsetGuard
from stream_dedup.kafka.worker.output import Output, choose_output
from stream_dedup.kafka.worker.pacing import Pacer
from stream_dedup.kafka.worker.pipeline import Pipeline, lost_offsets
from stream_dedup.kafka.worker.shard_client import PendingBatch
from stream_dedup.kafka.worker.stats import OutputSummary, TaskStats, WorkerStats

log = logging.getLogger(__name__)

_SUSPICIOUSLY_EMPTY = 1000
_SECONDS_BETWEEN_WARNINGS = 10
_OVERHEAD_BYTES = 1000  # of memory that a waiting record takes beyond its own, its sketch included


class Relay:
    """Reads, sketches and writes the records of some partitions.

    It lasts for one assignment, however often it has to start again.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        assignment: Assignment,
        input_sketcher: InputSketcher,
        guard: OffsetGuard,
        stats: WorkerStats,
        task_stats: Mapping[TopicPartition, TaskStats],
    ) -> None:
        self.pipeline, self._limit = pipeline, pipeline.limit
        self.group, self.member = pipeline.settings.name, assignment.member
        self.transactional_id = assignment.worker
        self.seal = Seal(TopicPartition(pipeline.settings.replies, 0), assignment.require_lease)
        self.refused: dict[str, InputRecord] = {}
        """By source, the records that the broker has refused and that are yet to be rejected."""
        self._settings, self._assignment = pipeline.settings, assignment
        self._input_sketcher, self._stats = input_sketcher, stats
        self._guard, self._task_stats = guard, task_stats
        self._mean_size = 1000  # of the records last fetched, and at first a guess
        self._began = 0.0  # when the latest transaction did
        self._silent_until = 0.0
        self._reading_ahead: asyncio.Task[Any] | None = None

    async def partitions(self, cluster: Cluster) -> list[TopicPartition]:
        return self._assignment.inputs

    async def fence_departed(self, cluster: Cluster, partitions: list[TopicPartition]) -> None:
        """Ends the open transactions of the partitions' earlier owners, if those have left.

        Until such a one times out, readers of the output wait behind it, and so does step 2.
        """
        offsets = await admin.committed(cluster, self.group, partitions, stable=False)
        owners, tasks = {each.metadata for each in offsets.values()}, self._assignment.tasks
        if 0 in tasks.shards:  # one worker sees to those that died before their first commit
            owners |= self._assignment.departed
        for owner in owners - tasks.workers:
            if owner.startswith(self._settings.worker_prefix):
                await TransactionalProducer(cluster, owner, self.seal).start()

    async def committed_offsets(
        self, cluster: Cluster, partitions: list[TopicPartition]
    ) -> dict[TopicPartition, Committed]:
        """Waits until no transaction has an offset pending. Raises if the offsets were lost."""
        # An input's first partition always has one. A partition that was added later may not.
        firsts = {
            TopicPartition(at.topic, 0) for at in partitions if self._settings.reads(at.topic)
        }
        found = await admin.committed(cluster, self.group, firsts, stable=False)
        for topic, _ in firsts - found.keys():
            if self._settings.input_pattern:
                raise RetriableError(f"topic {topic} has been deleted")
            raise lost_offsets(self._settings, topic)
        found = await admin.committed(cluster, self.group, partitions)
        offsets = {at: found.get(at, Committed(0, "", -1)) for at in partitions}
        await self._guard.check(cluster, offsets)
        return offsets

    async def seek(
        self, cluster: Cluster, fetcher: Fetcher, committed: Mapping[TopicPartition, Committed]
    ) -> None:
        """Seeks to the committed offsets, or to where a truncated partition now differs."""
        for at, each in committed.items():
            fetcher.seek(at, each.offset, each.leader_epoch)
        while True:
            try:
                await fetcher.validate(committed)
                break
            except LogTruncatedError as error:
                fetcher.seek(error.partition, error.diverged_at, error.leader_epoch)
        for at, end in (await admin.ends_before(cluster, fetcher.positions)).items():
            raise PipelineError(  # it had no leader epoch, so the divergence is unknown
                f"{at.topic}:{at.partition} ends at offset {end}, but group {self.group} had "
                f"reached {committed[at].offset}: the partition was truncated. Stop every worker, "
                "and move the group's offset with kafka-consumer-groups.sh --reset-offsets"
            )
        for at, first in fetcher.firsts.items():
            fetcher.positions[at] = max(fetcher.positions[at], first)
        self._resumed_from = {at: each.offset for at, each in committed.items()}
        self._fetcher, self._submitted = fetcher, dict(fetcher.positions)
        rule = self._settings.options.rule
        self._pacer = Pacer(rule.window_ms, is_exact=rule.upsert)

    def leader_epochs(self, offsets: Offsets) -> dict[TopicPartition, int]:
        """Committed with the offsets, so that the next owner can detect a truncation."""
        return {at: self._fetcher.leader_epoch(at, offset) for at, offset in offsets.items()}

    def destinations(self) -> list[TopicPartition]:
        topics = self._settings.output, self._settings.rejects, self._settings.dropped
        return [TopicPartition(topic, 0) for topic in topics if topic]

    def started(self) -> None:
        """Reports what `seek` found, once the positions that it chose have been committed."""
        for at, position in self._submitted.items():
            if own := self._task_stats.get(at):
                own.state = "running"
            if lost := range(self._resumed_from[at], position):
                self._stats.skipped_offsets += len(lost)
                log.error(
                    "RECORDS LOST: retention deleted offsets %d to %d of %s:%d before they "
                    "were read",
                    *(lost[0], lost[-1], *at),
                )
            if replaced := range(position, self._resumed_from[at]):
                self._stats.truncated_offsets += len(replaced)
                log.error(
                    "INPUT TRUNCATED: %s:%d lost offsets %d to %d after they were read, as in an "
                    "unclean leader election; reading on from offset %d",
                    *(*at, replaced[0], replaced[-1], position),
                )

    async def read(self, fetcher: Fetcher) -> Iterator[PendingBatch]:
        """The next batches. Of a backlog, those after them are read while these are submitted."""
        batches = await (self._reading_ahead or self._read(fetcher))
        is_behind = any(map(fetcher.lag, fetcher.positions))
        self._reading_ahead = asyncio.create_task(self._read(fetcher)) if is_behind else None
        return batches

    async def aclose(self) -> None:
        """Discards what was read ahead. Call it before the fetcher is closed."""
        reading, self._reading_ahead = self._reading_ahead, None
        if reading:
            await stop(reading)

    async def _read(self, fetcher: Fetcher) -> Iterator[PendingBatch]:
        """Fetches the partitions that have no records held, and returns what the pacer releases."""
        pacer = self._pacer
        wanted, most = fetcher.positions.keys() - pacer.held.keys(), self._fetch_bytes()
        if fetched := await fetcher.read(most, wanted):
            if any(map(fetcher.lag, wanted)):
                await fetcher.prefetch(most, wanted)  # it comes while these are sketched
            await asyncio.to_thread(self._prepare, fetched, pacer)
        records = pacer.release(filter(fetcher.lag, fetcher.positions))
        # Past the transaction markers and aborted records that follow a partition's last record.
        ends = {at: end for at, end in fetcher.positions.items() if at not in pacer.held}
        return self._batches(records, ends)

    def _fetch_bytes(self) -> int:
        """The limit counts memory, of which small records take far more than their bytes."""
        return self._limit.bytes * self._mean_size // (self._mean_size + _OVERHEAD_BYTES)

    def _output(self) -> Output:
        return choose_output(self._settings, self.pipeline.topics)

    def _input_records(self, partition: TopicPartition, records: list[Record]) -> list[InputRecord]:
        return input_records(partition, records)

    def _offsets_after(self, records: list[InputRecord]) -> Offsets:
        return {each.partition: each.record.offset + 1 for each in records}

    def _prepare(self, fetched: Mapping[TopicPartition, list[Record]], pacer: Pacer) -> None:
        by_partition = {at: self._input_records(at, records) for at, records in fetched.items()}
        records = [each for some in by_partition.values() for each in some]
        for each in records if self.refused else ():
            if earlier := self.refused.get(each.source):
                each.cause = earlier.cause
                each.reject_without_payload = earlier.reject_without_payload
        self._mean_size = sum([each.record.size for each in records]) // len(records)
        self._input_sketcher.sketch(records)
        for at, some in by_partition.items():
            if self._settings.options.debezium and self._settings.reads(at.topic):
                qualify_ids(some, first_input=next(iter(self.pipeline.metadata.inputs), ""))
        self._output().check(records)
        for partition, some in by_partition.items():
            pacer.add(partition, some)

    def _batches(self, records: list[InputRecord], ends: Offsets) -> Iterator[PendingBatch]:
        """Cuts batches lazily, so that each follows the transaction limit of its moment."""
        start = 0
        while True:
            end, size, most = start, 0, self._limit.bytes
            while end < len(records) and size < most:
                size += records[end].record.size + _OVERHEAD_BYTES
                end += 1
            offsets = self._offsets_after(records[start:end])
            if end == len(records):
                offsets |= {
                    at: offset for at, offset in ends.items() if offset != self._submitted[at]
                }
            if not offsets:
                return
            self._submitted |= offsets
            yield PendingBatch(records[start:end], offsets, size or _OVERHEAD_BYTES)
            start = end

    async def output(
        self, batches: list[PendingBatch], producer: Producer
    ) -> tuple[Packed, OutputSummary]:
        def build() -> tuple[Packed, OutputSummary]:
            buffer, written = output.write([each for one in batches for each in one.records])
            return buffer.pack(producer), written

        self._began = time.monotonic()
        output = self._output()
        return await asyncio.to_thread(build)

    def note_refusals(self, refusals: list[RefusedRecord]) -> None:
        """Marks records that the broker refused, so that the next attempt rejects them."""
        for record, topic, cause in refusals:
            if topic != self._settings.rejects:
                record.cause = cause
            elif record.reject_without_payload:
                raise TopicError(f"{record.source} cannot be set aside: {cause}")
            else:
                record.reject_without_payload = True
            earlier = self.refused.get(record.source, record)  # that one knows what to withdraw
            earlier.reject_without_payload = record.reject_without_payload
            self.refused[record.source] = earlier
        self._limit.shrink()  # so that a stream of them cannot keep every transaction failing

    def committed(
        self, batches: list[PendingBatch], offsets: Offsets, written: OutputSummary
    ) -> None:
        """Publishes the counts of a transaction that has been committed."""
        self._limit.used(sum(batch.size for batch in batches), self._began)
        epochs = self.leader_epochs(offsets)
        self._guard.observe({at: Committed(end, "", epochs[at]) for at, end in offsets.items()})
        self._report(written)
        for batch in batches if self.refused else ():
            for each in batch.records:
                self.refused.pop(each.source, None)

    def _report(self, written: OutputSummary) -> None:
        counts, empty_before = self._stats.records, self._stats.records["empty"]
        self._stats.add(written)
        has_text = counts["original"] + counts["duplicate"]
        if empty_before < _SUSPICIOUSLY_EMPTY <= counts["empty"] and not has_text:
            log.warning(
                "none of the first %d records has any text: check --text-field", counts["empty"]
            )
        if written.first_reject and time.monotonic() >= self._silent_until:
            self._silent_until = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            count, first = written.statuses["rejected"], written.first_reject
            log.warning(
                "rejected %d to topic %s; the first was %s", count, self._settings.rejects, first
            )
