"""Reads the committed records of any number of partitions, over one connection to each broker."""

import asyncio
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from operator import attrgetter
from typing import Any

from aiokafka import TopicPartition
from aiokafka.protocol.fetch import FetchRequest

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.batches import IncomingBatch, is_compressed, unpack
from stream_dedup.kafka.client.cluster import Answers, Cluster, by_topic
from stream_dedup.kafka.client.codes import BrokerError, Code
from stream_dedup.kafka.client.retrying import RetriableError, stop
from stream_dedup.kafka.client.settings import Address

_READ_COMMITTED = 1
_LEAST_PARTITION_BYTES = 2**16
_MOST_EXPANSION = 4  # a compressed fetch may expand a hundredfold; the rest is fetched again
_MOST_RECORDS = 2**16  # likewise, since a small record takes far more memory than its bytes
_IDLE_WAIT_MS, _BUSY_WAIT_MS = 1000, 50
_KEPT_EPOCHS = 16
_size = attrgetter("size")


class LogTruncatedError(RetriableError):
    """A partition has lost records that were read already, as after an unclean leader election.

    Its log now differs from offset `diverged_at` on. `leader_epoch` is that of the record before.
    """

    def __init__(
        self, partition: TopicPartition, position: int, diverged_at: int, leader_epoch: int
    ) -> None:
        super().__init__(
            f"{partition.topic}:{partition.partition} was truncated: its new leader lacks offsets "
            f"{diverged_at} to {position - 1}, which had been read"
        )
        self.partition, self.position = partition, position
        self.diverged_at, self.leader_epoch = diverged_at, leader_epoch


class Fetcher:
    """A read_committed consumer without a group. Discard it after an error.

    For each partition, `firsts` has the log start offset, `ends` the last stable offset that was
    last seen, and `positions` the next offset to read, which the caller may set.
    """

    def __init__(self, cluster: Cluster, channel: str, firsts: Offsets, ends: Offsets) -> None:
        self.firsts, self.ends, self.positions = firsts, ends, dict(firsts)
        self._cluster, self._channel = cluster, channel
        self._fetches: dict[Address, tuple[asyncio.Task[Answers], Offsets]] = {}
        self._fetch_order = dict.fromkeys(firsts)  # those that have waited longest come first
        # The latest runs of offsets that were read under one leader epoch: start, end and epoch.
        self._epochs: dict[TopicPartition, deque[tuple[int, int, int]]] = defaultdict(
            lambda: deque(maxlen=_KEPT_EPOCHS)
        )
        self._validated_routes = 0

    def lag(self, partition: TopicPartition) -> int:
        return max(self.ends[partition] - self.positions[partition], 0)

    def seek(self, partition: TopicPartition, offset: int, leader_epoch: int) -> None:
        """Sets a position together with the leader epoch of the record before it, or -1."""
        self.positions[partition] = offset
        self._epochs[partition].clear()
        self._note_epoch(partition, offset - 1, offset, leader_epoch)

    def leader_epoch(self, partition: TopicPartition, offset: int) -> int:
        """Returns the leader epoch of the record before `offset`, or -1 if it is not known."""
        for start, end, epoch in reversed(self._epochs[partition]):
            if start < offset <= end:
                return epoch
        return -1

    async def validate(self, partitions: Collection[TopicPartition]) -> None:
        """Raises LogTruncatedError if a leader's log lacks the record before a position."""
        positions = {at: self.positions[at] for at in partitions}
        epochs = {at: self.leader_epoch(at, position) for at, position in positions.items()}
        known = {at: epoch for at, epoch in epochs.items() if epoch >= 0}
        for at, (epoch, end) in (await admin.epoch_ends(self._cluster, known)).items():
            if end < positions[at]:
                raise LogTruncatedError(at, positions[at], end, epoch)

    async def read(
        self, most_bytes: int, wanted: Collection[TopicPartition] | None = None
    ) -> dict[TopicPartition, list[Record]]:
        """Returns about `most_bytes` of records from one broker, or one batch if that is more.

        It waits up to a second. A position may move without records, past transaction markers.
        Raises LogTruncatedError if records that it returned earlier are no longer in the log.
        """
        await self.prefetch(most_bytes, self._fetch_order if wanted is None else wanted)
        if not self._fetches:
            await asyncio.sleep(_BUSY_WAIT_MS / 1000)
            return {}
        tasks = {task: broker for broker, (task, _) in self._fetches.items()}
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        broker = next(tasks[task] for task in tasks if task in done)
        task, asked = self._fetches.pop(broker)
        answers = task.result()
        if self._validated_routes != (changes := self._cluster.route_changes):
            await self.validate(self.positions)
            self._validated_routes = changes
        fetched, left = {}, _MOST_RECORDS
        for partition, (code, _, end, _, aborted, *_, data) in answers.items():
            start = self.positions[partition]
            if asked[partition] != start:
                continue
            if code:
                await self.validate([partition])
                place = f"offset {start} of {partition.topic}:{partition.partition}"
                raise BrokerError(code, place, str(broker))
            self.ends[partition] = max(self.ends[partition], end)
            if data and left > 0:
                room = _MOST_EXPANSION * max(len(data), most_bytes // len(asked))
                arguments = data, aborted or [], start, room, left
                if is_compressed(data):  # the event loop also sends the group's heartbeats
                    batches = await asyncio.to_thread(_decode, *arguments)
                else:
                    batches = _decode(*arguments)
                if batches and batches[0].leader_epoch != self.leader_epoch(partition, start):
                    await self.validate([partition])
                fetched[partition] = batches
                left -= sum(len(batch.records) for batch in batches)
        # Positions move only after the last wait, so that a cancelled read skips nothing.
        records = {at: self._advance(at, batches) for at, batches in fetched.items()}
        return {at: some for at, some in records.items() if some}

    async def close(self) -> None:
        await stop(*(task for task, _ in self._fetches.values()))

    async def prefetch(self, most_bytes: int, wanted: Collection[TopicPartition]) -> None:
        """Starts a fetch from each broker that has none running. `read` returns the records."""
        partitions = [each for each in self._fetch_order if each in wanted]
        partitions.sort(key=lambda each: not self.lag(each))  # fetch lagging partitions first
        behind = sum(map(bool, map(self.lag, self._fetch_order)))
        share = max(most_bytes // (behind or 1), min(most_bytes, _LEAST_PARTITION_BYTES))
        # A long wait would delay the partitions that the caller wants next.
        wait = (
            _BUSY_WAIT_MS if behind or len(partitions) < len(self._fetch_order) else _IDLE_WAIT_MS
        )
        wait = min(wait, self._cluster.client.request_timeout_ms // 2)
        leaders = await self._cluster.retry(lambda: self._cluster.leaders(partitions))
        for broker, led in leaders.items():
            if broker not in self._fetches:
                asked = {partition: self.positions[partition] for partition in led}

                def request(led: list[TopicPartition], asked: Offsets = asked) -> Any:
                    topics = by_topic((p, (p.partition, asked[p], share)) for p in led)
                    return FetchRequest(wait, 1, most_bytes, _READ_COMMITTED, topics)

                fetching = self._cluster.send_to_leaders(
                    led, request, self._channel, expected=[Code.OFFSET_OUT_OF_RANGE]
                )
                self._fetches[broker] = asyncio.create_task(fetching), asked

    def _advance(self, partition: TopicPartition, batches: list[IncomingBatch]) -> list[Record]:
        records: list[Record] = []
        for found, end, epoch in batches:
            records += found
            if end > (position := self.positions[partition]):
                self._note_epoch(partition, position, end, epoch)
                self.positions[partition] = end
        if batches:
            # Only the first partition of a fetch is sure to get a batch larger than its share.
            self._fetch_order[partition] = self._fetch_order.pop(partition)
        return records

    def _note_epoch(self, partition: TopicPartition, start: int, end: int, epoch: int) -> None:
        runs = self._epochs[partition]
        if runs and runs[-1][1:] == (start, epoch):
            start = runs.pop()[0]
        runs.append((start, end, epoch))


def _decode(
    data: bytes, aborted: list[tuple[int, int]], start: int, room: int, most: int
) -> list[IncomingBatch]:
    """Decodes whole batches, until they exceed `room` bytes or reach `most` records."""
    batches = []
    for batch in unpack(data, aborted, start):
        batches.append(batch)
        room, most = room - sum(map(_size, batch.records)), most - len(batch.records)
        if room < 0 or most <= 0:
            break
    return batches


@asynccontextmanager
async def open_fetcher(
    cluster: Cluster, partitions: Collection[TopicPartition], channel: str = "fetch"
) -> AsyncIterator[Fetcher]:
    """Yields a fetcher that is positioned at the start of each partition."""
    firsts = await admin.first_offsets(cluster, partitions)
    fetcher = Fetcher(cluster, channel, firsts, await admin.end_offsets(cluster, partitions))
    try:
        yield fetcher
    finally:
        await fetcher.close()


async def read_to_end(
    fetcher: Fetcher, partition: TopicPartition, most_bytes: int = 2**22
) -> AsyncIterator[list[Record]]:
    """Yields a partition's records until its position reaches the last stable offset."""
    while fetcher.lag(partition):
        if records := (await fetcher.read(most_bytes, [partition])).get(partition):
            yield records
