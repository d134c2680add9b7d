"""The task that owns a partition. The commit order is here and nowhere else."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from stream_dedup.kafka.client.connections import open_producer
from stream_dedup.kafka.client.outbox import Outbox
from stream_dedup.kafka.client.reader import PartitionReader, open_reader
from stream_dedup.kafka.client.retrying import keep_trying
from stream_dedup.kafka.client.topic import Record
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.stage import Stage
from stream_dedup.kafka.worker.transaction import Transaction

log = logging.getLogger(__name__)

_RECORDS_PER_PRODUCER = 2**29  # aiokafka's sequence numbers wrap wrongly at 2**31
_GATHER_SECONDS = 0.04  # when caught up; a transaction costs as much as hundreds of records
_FINISH_SECONDS = 5
_SUSPICIOUSLY_EMPTY = 1000
_SECONDS_BETWEEN_REJECT_LINES = 10


class Task:
    """`ownership` waits until the group, as far as this worker knows, has the partition here."""

    def __init__(self, stage: Stage, ownership: Callable[[], Awaitable[None]]) -> None:
        self._stage = stage
        self._ownership = ownership
        self._name = stage.pipeline.settings.name
        self._client = stage.pipeline.settings.client
        self._label = f"{stage.name} task {stage.number}"
        self._next_reject_line = 0.0

    async def run(self) -> None:
        """Until cancelled, or until an error that needs an operator."""
        try:
            while True:
                # On any other error or deadline: discard the clients, and go back to step 1.
                await keep_trying(self._label, self._work, self._count_failure)
        finally:
            await self._stage.close()

    async def _work(self) -> None:
        stage, client = self._stage, self._client
        await self._ownership()
        try:
            # 1. Start the partition's producer. That fences the previous owner.
            async with (
                open_producer(client, f"{self._name}-{stage.name}-{stage.number}") as producer,
                open_reader(client, stage.source, stage.batch_bytes) as reader,
            ):
                # 2. Only then learn what was committed, catch the index up, and seek.
                reader.seek(await self._restore(producer, reader))
                stage.own_figures.state = "running"
                await self._read_on(producer, reader)
        finally:
            stage.own_figures.state = "starting"

    async def _commit(self, producer: Any, transaction: Transaction) -> None:
        # 3. Sketch or judge the batch. Nothing is sent or stored yet.
        await self._stage.process(transaction)
        async with asyncio.timeout(self._client.deadline):
            # 4. Begin, send outputs, rejects and changelog, and await every send.
            await producer.begin_transaction()
            ends = await transaction.outbox.send(producer)
            # 5. Send the offset.
            offsets = {self._stage.source: transaction.next_offset}
            await producer.send_offsets_to_transaction(offsets, self._name)
            # 6. Commit.
            await producer.commit_transaction()
        self._report(transaction)
        # 7. Write the index, with its place in the changelog, in one RocksDB batch.
        await self._stage.committed(ends)

    async def _read_on(self, producer: Any, reader: PartitionReader) -> None:
        stage = self._stage
        committed = reader.position
        last = committed + _RECORDS_PER_PRODUCER
        waiting: list[Record] = []
        while committed < last:
            stage.own_figures.lag = max(reader.end - committed, 0)
            if not waiting:
                if not reader.lag:
                    stage.stand_aside()
                waiting = await reader.read()
                if reader.position == committed:
                    continue
            count = await stage.admit(waiting) if waiting else 0
            records, waiting = waiting[:count], waiting[count:]
            committed = waiting[0].offset if waiting else reader.position
            started = time.monotonic()
            outbox = Outbox(self._client.compression)
            transaction = Transaction(records, committed, stage.pipeline.topics, outbox)
            await _finish(self._commit(producer, transaction))
            if not waiting and not reader.lag:
                stage.stand_aside()  # before yielding: its next read may not yield at all
                await asyncio.sleep(started + _GATHER_SECONDS - time.monotonic())

    async def _restore(self, producer: Any, reader: PartitionReader) -> int:
        try:
            offset = await self._stage.restore(reader)
        except PipelineError:
            # If it was fenced meanwhile, what it found amiss was only its successor's work.
            await _finish(self._probe(producer))
            raise
        await _finish(self._probe(producer))
        return offset

    async def _probe(self, producer: Any) -> None:
        """An empty transaction. It fails if this producer is fenced, or may not write."""
        outbox = Outbox(self._client.compression)
        for topic, partition in self._stage.destinations():
            outbox.open_batch(topic, partition)
        async with asyncio.timeout(self._client.deadline):
            await producer.begin_transaction()
            await outbox.send(producer)
            await producer.commit_transaction()

    def _report(self, transaction: Transaction) -> None:
        records = self._stage.figures.records
        empty_before = records["empty"]
        self._stage.figures.add(transaction.outcome)
        empty, with_text = records["empty"], records["original"] + records["duplicate"]
        if empty_before < _SUSPICIOUSLY_EMPTY <= empty and not with_text:
            log.warning("none of the first %d records has any text: check --text-field", empty)
        if transaction.outcome.first_reject and time.monotonic() >= self._next_reject_line:
            self._next_reject_line = time.monotonic() + _SECONDS_BETWEEN_REJECT_LINES
            count = transaction.outcome.statuses["rejected"]
            first = transaction.outcome.first_reject
            log.warning("%d sent to %s, such as %s", count, transaction.topics.rejects.name, first)

    def _count_failure(self) -> None:
        self._stage.figures.retries[self._stage.name] += 1


async def _finish(commit: Coroutine[Any, Any, None]) -> None:
    """Lets a commit end before a stop does: readers wait behind a transaction left open."""
    committing = asyncio.create_task(commit)
    try:
        await asyncio.shield(committing)
    except asyncio.CancelledError:
        await asyncio.wait([committing], timeout=_FINISH_SECONDS)
        committing.cancel()
        raise
