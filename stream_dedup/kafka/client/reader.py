"""One partition's committed records, in batches."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import TopicPartition

from stream_dedup.kafka.client.connections import open_consumer
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.client.topic import Record

BATCH_BYTES = 4 * 2**20
_DECODED_AT_ONCE = 250  # a fetch of compressed records may expand a hundredfold


class PartitionReader:
    """`first` is the oldest offset kept. `end` is where committed records were last seen to end."""

    def __init__(
        self,
        consumer: Any,
        partition: TopicPartition,
        first: int,
        end: int,
        deadline: float,
        batch_bytes: int,
    ) -> None:
        self.first = first
        self.end = end
        self.position = first
        self._consumer = consumer
        self._partition = partition
        self._deadline = deadline
        self._batch_bytes = batch_bytes
        self._silence = 0.0

    @property
    def lag(self) -> int:
        return max(self.end - self.position, 0)

    def seek(self, offset: int) -> None:
        self._consumer.assign([self._partition])
        self._consumer.seek(self._partition, offset)
        self.position = offset

    async def read(self, most_records: int = 10_000) -> list[Record]:
        """Waits up to a second. `position` may move with no records, past transaction markers."""
        consumer, partition = self._consumer, self._partition
        if not consumer.assignment():
            self.seek(self.position)
        wait = 0.05 if self.lag else 1.0
        heard = consumer.last_poll_timestamp(partition)
        records: list[Record] = []
        size = 0
        while size < self._batch_bytes and len(records) < most_records:
            fetched = await consumer.getmany(
                timeout_ms=0 if records else wait * 1000,
                max_records=min(most_records, _DECODED_AT_ONCE),
            )
            if not fetched:
                break
            records += fetched[partition]
            size += sum([len(record.value or b"") for record in fetched[partition]])
        self.position = await consumer.position(partition)
        self.end = max(self.end, consumer.last_stable_offset(partition) or 0)
        answered = records or consumer.last_poll_timestamp(partition) != heard
        self._silence = 0.0 if answered else self._silence + wait
        if self._silence > self._deadline:
            raise TimeoutError
        return records


@asynccontextmanager
async def open_reader(
    client: ClientSettings, partition: TopicPartition, batch_bytes: int = BATCH_BYTES
) -> AsyncIterator[PartitionReader]:
    async with open_consumer(
        client, max_partition_fetch_bytes=batch_bytes, retry_backoff_ms=50
    ) as consumer:
        async with asyncio.timeout(client.deadline):
            first = await consumer.beginning_offsets([partition])
            end = await consumer.end_offsets([partition])
        yield PartitionReader(
            consumer, partition, first[partition], end[partition], client.deadline, batch_bytes
        )
