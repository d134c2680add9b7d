"""The records of one transaction, packed into batches that their topics accept."""

import asyncio
from collections import defaultdict
from typing import Any

from aiokafka import TopicPartition
from aiokafka.producer.message_accumulator import BatchBuilder

from stream_dedup.kafka.client.settings import CODECS
from stream_dedup.kafka.client.topic import Headers, Topic

_BATCH_BYTES = 2**20


class Outbox:
    """May be filled in any thread. Sending whole batches is twice as fast as sending records."""

    def __init__(self, compression: str) -> None:
        self._codec = CODECS.index(compression)
        self._batches: dict[tuple[str, int], list[Any]] = defaultdict(list)

    def add(
        self,
        topic: Topic,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: Headers,
        timestamp: int = -1,
    ) -> None:
        """Ask `topic.refusal` first. A timestamp of -1 becomes the present."""
        batches = self._batches[topic.name, partition]
        at = timestamp if timestamp >= 0 else None
        while not (
            batches and batches[-1].append(timestamp=at, key=key, value=value, headers=headers)
        ):
            self.open_batch(topic, partition)

    def open_batch(self, topic: Topic, partition: int) -> None:
        """Even if it stays empty, the broker checks that this user may write there."""
        # The builder may overshoot its size by a record's framing.
        size = min(topic.room - 100, _BATCH_BYTES)
        batch = BatchBuilder(size, self._codec, is_transactional=True)
        self._batches[topic.name, partition].append(batch)

    async def send(self, producer: Any) -> dict[TopicPartition, int]:
        """The offset after each partition's last record.

        Every send is awaited here, because aiokafka would commit after one that failed.
        """
        partitions = [TopicPartition(*place) for place in self._batches]
        ends = await asyncio.gather(*(self._send_to(producer, place) for place in partitions))
        return dict(zip(partitions, ends, strict=True))

    async def _send_to(self, producer: Any, partition: TopicPartition) -> int:
        end = 0
        for batch in self._batches[partition]:
            delivery = await producer.send_batch(
                batch, partition.topic, partition=partition.partition
            )
            if receipt := await delivery:
                end = receipt.offset + batch.record_count()
        return end
