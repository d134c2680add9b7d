"""Input to `<name>-sketched`: each record goes on, with its sketch, to the shard of its scope."""

import asyncio
import logging
import time
from concurrent.futures import Executor

import msgspec
from aiokafka import TopicPartition
from xxhash import xxh64_intdigest

from stream_dedup.errors import DocumentError
from stream_dedup.kafka.client.cluster import open_cluster
from stream_dedup.kafka.client.protocol import wait_until_stable
from stream_dedup.kafka.client.reader import PartitionReader
from stream_dedup.kafka.client.topic import Record, Topic, record_size
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.figures import Figures
from stream_dedup.kafka.worker.formats import ENVELOPE_HEADER, Envelope
from stream_dedup.kafka.worker.pacing import Pacer
from stream_dedup.kafka.worker.pipeline import Pipeline, lost_offsets
from stream_dedup.kafka.worker.stage import Stage
from stream_dedup.kafka.worker.transaction import Transaction
from stream_dedup.records.options import KAFKA_KEY
from stream_dedup.records.parser import key_text

log = logging.getLogger(__name__)

_encode = msgspec.msgpack.Encoder().encode


class SketchStage(Stage):
    name = "sketch"

    def __init__(
        self,
        source: TopicPartition,
        pipeline: Pipeline,
        figures: Figures,
        pacer: Pacer,
        threads: Executor,
    ) -> None:
        super().__init__(source, pipeline, figures)
        self._settings = pipeline.settings
        self._pacer = pacer
        self._threads = threads
        self._reported_before = 0
        pacer.keep_place(self.number)

    def destinations(self) -> list[tuple[Topic, int]]:
        return [(self.pipeline.topics.sketched, 0), (self.pipeline.topics.rejects, 0)]

    async def restore(self, reader: PartitionReader) -> int:
        settings, place = self._settings, f"{self.source.topic}:{self.number}"
        oldest = TopicPartition(settings.input, 0)
        async with open_cluster(settings.client) as cluster:
            await wait_until_stable(cluster, settings.name, self.source)
            offsets = await cluster.committed(settings.name, {oldest, self.source})
        if oldest not in offsets:
            raise lost_offsets(settings)
        offset = offsets.get(self.source, 0)  # a partition that was added later has none
        if offset > reader.end:
            raise PipelineError(
                f"{place} ends at offset {reader.end}, but group {settings.name} had reached "
                f"{offset}: the partition was truncated. Stop every worker, and move the group's "
                "offset with kafka-consumer-groups.sh --reset-offsets"
            )
        if (lost := max(offset, self._reported_before)) < reader.first:
            self._reported_before = reader.first
            self.figures.skipped_offsets += reader.first - lost
            log.error(
                "RECORDS LOST: retention deleted offsets %d to %d of %s before they were read",
                *(lost, reader.first - 1, place),
            )
        return max(offset, reader.first)

    async def admit(self, waiting: list[Record]) -> int:
        return await self._pacer.admit(self.number, waiting)

    def stand_aside(self) -> None:
        self._pacer.leave(self.number)

    async def committed(self, ends: dict[TopicPartition, int]) -> None:
        self._pacer.keep_place(self.number)

    async def close(self) -> None:
        self._pacer.leave(self.number)

    async def process(self, transaction: Transaction) -> None:
        await asyncio.get_running_loop().run_in_executor(self._threads, self._sketch, transaction)

    def _sketch(self, transaction: Transaction) -> None:
        topic, shards = transaction.topics.sketched, self._settings.shards
        outcomes = iter(self._envelopes([r for r in transaction.records if r.value is not None]))
        for record in transaction.records:
            key, value = record.key, record.value
            envelope = self._tombstone(record) if value is None else next(outcomes)
            if isinstance(envelope, str):
                transaction.reject(record, record.headers, self._origin(record), envelope)
                continue
            headers = [*record.headers, (ENVELOPE_HEADER, _encode(envelope))]
            size = record_size(key, value, headers)
            if size > topic.room and (cause := topic.refusal(size, key)):
                transaction.reject(record, record.headers, envelope, cause)
            else:
                shard = xxh64_intdigest(envelope.scope.encode()) % shards if shards > 1 else 0
                transaction.outbox.add(topic, shard, key, value, headers)

    def _envelopes(self, records: list[Record]) -> list[Envelope | str]:
        """For each record, its envelope or the cause of its rejection."""
        settings, number, now = self._settings, self.number, round(time.time() * 1000)
        parsed = settings.parser.parse(
            [record.value or b"" for record in records],
            lambda at: f"{settings.input}:{number}:{records[at].offset}",
            keys=[record.key for record in records],
            timestamps=[record.timestamp if record.timestamp >= 0 else now for record in records],
        )
        try:
            rows = settings.sketcher.sketch_many(parsed.documents).rows.tobytes()
        except DocumentError as error:
            if len(records) == 1:
                return [error.cause]
            return [outcome for record in records for outcome in self._envelopes([record])]
        outcomes: list[Envelope | str] = [""] * len(records)
        for at, cause in parsed.rejected:
            outcomes[at] = cause
        width = settings.sketcher.settings.row_bytes
        scopes = parsed.scopes or [""] * len(parsed.ids)
        columns = parsed.positions, parsed.ids, scopes, parsed.times or ()
        for row, (at, name, scope, moment) in enumerate(zip(*columns, strict=True)):
            record, sketch = records[at], rows[row * width : (row + 1) * width]
            timestamp = record.timestamp if record.timestamp >= 0 else None
            outcomes[at] = Envelope(
                1, number, record.offset, timestamp, name, scope, moment, sketch
            )
        return outcomes

    def _tombstone(self, record: Record) -> Envelope | str:
        envelope = self._origin(record)
        if self._settings.options.scope_field == KAFKA_KEY and record.key:
            envelope.scope = key_text(record.key)
        elif self._settings.shards > 1:
            return (
                "a tombstone has no scope, so with several shards it could overtake the record "
                f"that it deletes; only --scope-field {KAFKA_KEY} gives it one"
            )
        return envelope

    def _origin(self, record: Record) -> Envelope:
        timestamp = record.timestamp if record.timestamp >= 0 else None
        return Envelope(1, self.number, record.offset, timestamp)
