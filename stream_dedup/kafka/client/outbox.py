"""The records of one transaction, packed into batches that their topics accept."""

import asyncio
from collections import defaultdict
from typing import Any

from aiokafka import TopicPartition
from aiokafka.producer.message_accumulator import BatchBuilder

from stream_dedup.kafka.client.settings import CODECS
from stream_dedup.kafka.client.topic import Headers, Topic, compressible_room, record_size

_BATCH_BYTES = 2**20


class _RecordBatch(BatchBuilder):  # type: ignore[misc]
    def add(
        self, timestamp: int | None, key: bytes | None, value: bytes | None, headers: Headers
    ) -> bool:
        """`append` without its serializers, which cost as much as the rest. False if full."""
        if self._builder.append(self._relative_offset, timestamp, key, value, headers) is None:
            return False
        self._relative_offset += 1
        return True


class Outbox:
    """May be filled in any thread. Sending whole batches is twice as fast as sending records."""

    def __init__(self, compression: str) -> None:
        self._codec = CODECS.index(compression)
        self._batches: dict[tuple[str, int], list[_RecordBatch]] = defaultdict(list)

    def add(
        self,
        topic: Topic,
        partition: int,
        key: bytes | None,
        value: bytes | None,
        headers: Headers,
        timestamp: int | None = None,
    ) -> None:
        """Ask `topic.refusal` first. Without a timestamp it gets the present."""
        batches = self._batches[topic.name, partition]
        while not (batches and batches[-1].add(timestamp, key, value, headers)):
            self.open_batch(topic, partition, record_size(key, value, headers))

    def open_batch(self, topic: Topic, partition: int, first_bytes: int = 0) -> None:
        """Even if it stays empty, the broker checks that this user may write there."""
        # aiokafka sends a batch compressed even when that has made it larger.
        size = min(compressible_room(topic.max_bytes), _BATCH_BYTES)
        codec = self._codec if first_bytes <= compressible_room(topic.max_bytes) else 0
        self._batches[topic.name, partition].append(
            _RecordBatch(size, codec, is_transactional=True)
        )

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
