"""Keeps a FeedStore level with the feed topic. It joins no group, so replicas are independent."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from aiokafka import TopicPartition

from stream_dedup.errors import StreamDedupError
from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import Fetcher, LogTruncatedError, open_fetcher
from stream_dedup.kafka.client.retrying import RetriableError, retry_forever, run_together
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.serve.feed.events import OUTCOMES, read_changes
from stream_dedup.serve.feed.store import FeedCheckpoint, FeedStore

log = logging.getLogger(__name__)

# Requests share the event loop, and wait for as long as a fetch is decoded or a turn is stored.
_FETCH_BYTES = 2**18
_RECORDS_PER_WRITE = 100
_POLL_SECONDS = 2
_LINGER_SECONDS = 0.02  # when caught up, since a fetch names every partition

_Answer = TypeVar("_Answer")


class _Feed(NamedTuple):
    id: str | None
    partitions: int
    tombstone_seconds: float
    """How long compaction is sure to keep a tombstone."""


class Follower:
    """Copies the feed into a store. Views may read its attributes, on the event loop."""

    def __init__(self, client: ClientSettings, topic: str, store: FeedStore) -> None:
        self.store = store
        self.events = Counter(dict.fromkeys(OUTCOMES, 0))
        self.rebuilds = 0
        # Once it has caught up, a lost broker leaves it ready: all replicas would go at once.
        self.not_ready: str | None = "waiting for the broker"
        self._client = client
        self._topic = topic
        self._fetcher: Fetcher | None = None
        self._high_watermarks: admin.Offsets = {}
        self._advanced_at = time.monotonic()
        self._store_failures: asyncio.Queue[StreamDedupError] = asyncio.Queue()

    @property
    def connected(self) -> bool:
        return self._fetcher is not None

    @property
    def lag(self) -> int:
        """Offsets not stored yet, including those behind an open transaction, as last measured."""
        offsets, ends = self.store.checkpoint.offsets, self._high_watermarks
        return sum(max(end - offsets.get(at.partition, 0), 0) for at, end in ends.items())

    @property
    def stalled_seconds(self) -> float:
        """The time since it last stored something, or was seen to have no lag."""
        return time.monotonic() - self._advanced_at

    async def run(self) -> None:
        """Until cancelled, or until a StreamDedupError."""
        await run_together(retry_forever("following the feed", self._follow), self._await_failure())

    async def read(self, query: Callable[[FeedStore], _Answer]) -> _Answer:
        return query(self.store)

    def fail(self, error: StreamDedupError) -> None:
        """Ends `run` with an error that a reader of the store has met."""
        self._store_failures.put_nowait(error)

    async def _await_failure(self) -> None:
        raise await self._store_failures.get()

    async def _follow(self) -> None:
        with Cluster(self._client) as cluster:
            feed = await self._find_feed(cluster)
            partitions = [TopicPartition(self._topic, n) for n in range(feed.partitions)]
            async with open_fetcher(cluster, partitions) as fetcher:
                self._resume(feed, fetcher)
                self._fetcher = fetcher
                try:
                    await self._measure_lag(cluster, partitions)
                    log.info("following %s, %s offsets behind", self._topic, f"{self.lag:,}")
                    await fetcher.validate(partitions)
                    await run_together(
                        self._watch(cluster, feed, fetcher),
                        self._poll_lag(cluster, partitions),
                        self._copy(fetcher),
                    )
                except LogTruncatedError as error:
                    self._erase(f"has lost events that were read ({error})")
                    raise
                finally:
                    self._fetcher = None

    async def _find_feed(self, cluster: Cluster) -> _Feed:
        topic = (await admin.describe_expected(cluster, [self._topic])).get(self._topic)
        if not topic:
            self.not_ready = f"waiting for topic {self._topic}"
            raise RetriableError(f"topic {self._topic} does not exist yet")
        kept_ms = int(topic.config.get("delete.retention.ms", -1)) if topic.compacted else -1
        id = await admin.topic_id(cluster, self._topic)
        # Redpanda reports -1 when it keeps tombstones for ever.
        return _Feed(id, topic.partitions, math.inf if kept_ms < 0 else kept_ms / 1000)

    def _resume(self, feed: _Feed, fetcher: Fetcher) -> None:
        store = self.store
        if store.checkpoint.offsets and (
            reason := self._why_stale(store.checkpoint, feed, fetcher)
        ):
            self._erase(reason)
        if not store.checkpoint.offsets:
            store.checkpoint.complete_at = time.time()
        if self.not_ready or not store.checkpoint.offsets:
            self.not_ready = "catching up"
        store.checkpoint.topic_id = feed.id
        for each, first in fetcher.firsts.items():
            offset = store.checkpoint.offsets.setdefault(each.partition, first)
            fetcher.seek(each, offset, store.checkpoint.leader_epochs.get(each.partition, -1))

    def _erase(self, reason: str) -> None:
        log.warning("topic %s %s; erasing the state to read it afresh", self._topic, reason)
        self.rebuilds += 1
        self.not_ready = "catching up"
        self.store.erase()

    async def _poll_lag(self, cluster: Cluster, partitions: list[TopicPartition]) -> None:
        while True:
            await asyncio.sleep(min(_POLL_SECONDS, self._client.metadata_max_age_ms / 1000))
            await self._measure_lag(cluster, partitions)

    async def _measure_lag(self, cluster: Cluster, partitions: list[TopicPartition]) -> None:
        self._high_watermarks = await admin.end_offsets(cluster, partitions, stable=False)
        if not self.lag:
            self._advanced_at = time.monotonic()

    async def _copy(self, fetcher: Fetcher) -> None:
        offsets, epochs = self.store.checkpoint.offsets, self.store.checkpoint.leader_epochs
        ends_at_start = dict(fetcher.ends)  # a busy feed's end might never be reached
        while True:
            if ends_at_start and self._has_reached(ends_at_start):
                log.info("caught up with %s", self._topic)
                self.not_ready, ends_at_start = None, {}
            fetched = await fetcher.read(_FETCH_BYTES)
            for partition, position in fetcher.positions.items():
                number, records = partition.partition, fetched.get(partition, [])
                while offsets[number] != position:
                    chunk, records = records[:_RECORDS_PER_WRITE], records[_RECORDS_PER_WRITE:]
                    changes, ranks = read_changes(chunk, partition, self.events)
                    offsets[number] = records[0].offset if records else position
                    epochs[number] = fetcher.leader_epoch(partition, offsets[number])
                    self.store.write(changes, ranks)
                    self._advanced_at = time.monotonic()
                    await asyncio.sleep(0)
            if not any(map(fetcher.lag, fetcher.positions)):
                await asyncio.sleep(_LINGER_SECONDS)

    async def _watch(self, cluster: Cluster, feed: _Feed, fetcher: Fetcher) -> None:
        """Ends the attempt when the topic is no longer the one that it began with."""
        while True:
            now, ends = time.time(), dict(fetcher.ends)
            await asyncio.sleep(self._client.metadata_max_age_ms / 1000)
            if await self._find_feed(cluster) != feed:
                raise RetriableError(f"topic {self._topic} has changed")
            if self._has_reached(ends):
                self.store.checkpoint.complete_at = now
                self.store.write({})

    def _has_reached(self, ends: admin.Offsets) -> bool:
        return all(self.store.checkpoint.offsets[at.partition] >= end for at, end in ends.items())

    def _why_stale(self, checkpoint: FeedCheckpoint, feed: _Feed, fetcher: Fetcher) -> str | None:
        """Why reading on could leave stale verdicts, which might hide documents that changed."""
        recreated = checkpoint.topic_id and feed.id and checkpoint.topic_id != feed.id
        if recreated or len(checkpoint.offsets) > feed.partitions:
            return "was deleted and created again"
        for number, offset in checkpoint.offsets.items():
            partition = TopicPartition(self._topic, number)
            first, end = fetcher.firsts[partition], fetcher.ends[partition]
            if offset > end:
                return f"ends before offset {offset}, up to which partition {number} had been read"
            if offset < first:
                return f"has lost offsets {offset} to {first - 1} of partition {number}, unread"
            if offset < end and time.time() - checkpoint.complete_at > feed.tombstone_seconds:
                return "may have dropped tombstones unread, after its delete.retention.ms"
        return None
