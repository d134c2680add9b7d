"""The `serve` that follows a feed topic. It joins no group, so replicas are independent."""

import asyncio
import logging
import math
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, NamedTuple, TypeVar

import msgspec
from aiokafka import TopicPartition
from prometheus_client import Metric

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import StateError
from stream_dedup.hosting import host
from stream_dedup.hosting.metrics import health_routes, metric
from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.cluster import Cluster, retry_on_cluster
from stream_dedup.kafka.client.fetcher import Fetcher, LogTruncatedError, open_fetcher
from stream_dedup.kafka.client.retrying import RetriableError, run_together
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.records.parser import key_text
from stream_dedup.serve.api import Api, Limits, Refusal
from stream_dedup.serve.collapse import CollapseViews
from stream_dedup.serve.feed.store import Event, FeedStore

log = logging.getLogger(__name__)

# Requests share the event loop, and wait for as long as a fetch is decoded or a turn is stored.
_FETCH_BYTES = 2**18
_RECORDS_PER_WRITE = 100
_POLL_SECONDS = 2
_LINGER_SECONDS = 0.02  # when caught up, since a fetch names every partition
_OUTCOMES = ("original", "duplicate", "empty", "tombstone", "unreadable")
_WARN_AT = {10**power for power in range(12)}

_Answer = TypeVar("_Answer")


def serve_feed(
    state: Path, listen: tuple[str, int], limits: Limits, client: ClientSettings, feed: str
) -> None:
    """Answers from a replica of a feed topic, until it is stopped."""
    with FeedStore(state, feed) as store:
        follower = Follower(client, feed, store)
        api = Api(limits, follower.why_not_ready)
        routes = [
            *CollapseViews(follower.read).routes(api),
            *health_routes(follower.why_not_ready, lambda: [*follower.metrics(), *api.metrics()]),
        ]
        host.host(follower.run, listen, routes, bool(limits.token))


class _FeedEvent(Verdict, frozen=True, kw_only=True):
    id: str
    cluster: Annotated[str, msgspec.Meta(min_length=1)] | None


_decode = msgspec.json.Decoder(_FeedEvent).decode


class _Feed(NamedTuple):
    id: str | None
    partitions: int
    tombstone_seconds: float
    """How long compaction is sure to keep a tombstone."""


class Follower:
    """Copies the feed into a store, which it lets views read on the event loop."""

    def __init__(self, client: ClientSettings, topic: str, store: FeedStore) -> None:
        # Once it has caught up, a lost broker leaves it ready: all replicas would go at once.
        self._not_ready: str | None = "waiting for the broker"
        self._client, self._topic, self._store = client, topic, store
        self._events = Counter(dict.fromkeys(_OUTCOMES, 0))
        self._rebuilds = 0
        self._is_connected = False
        self._high_watermarks: admin.Offsets = {}
        self._advanced_at = time.monotonic()
        self._store_failures: asyncio.Queue[StateError] = asyncio.Queue()

    @property
    def lag(self) -> int:
        """Offsets not stored yet, including those behind an open transaction, as last measured."""
        offsets, ends = self._store.checkpoint.offsets, self._high_watermarks
        return sum(max(end - offsets.get(at.partition, 0), 0) for at, end in ends.items())

    def why_not_ready(self) -> str | None:
        return self._not_ready

    def metrics(self) -> Iterator[Metric]:
        stalled = time.monotonic() - self._advanced_at
        yield metric("stalled_seconds", "Time without progress while work is waiting.", stalled)
        yield metric("feed_connected", "1 while the feed is being followed.", self._is_connected)
        yield metric("feed_lag", "Offsets left to read, as last measured.", self.lag)
        yield metric("feed_disk_bytes", "The state's size on disk.", self._store.disk_bytes())
        yield metric("feed_rebuilds_total", "Times the state was erased as stale.", self._rebuilds)
        yield metric("feed_events_total", "Records read.", self._events, "status")

    async def run(self) -> None:
        """Until cancelled, or until a StreamDedupError."""
        following = retry_on_cluster("following the feed", self._client, self._follow)
        await run_together(following, self._await_failure())

    async def read(self, query: Callable[[FeedStore], _Answer]) -> _Answer:
        """An error of the store ends `run`."""
        try:
            return query(self._store)
        except StateError as error:
            self._store_failures.put_nowait(error)
            raise Refusal(503, "the service has failed, and is stopping") from None

    async def _await_failure(self) -> None:
        raise await self._store_failures.get()

    async def _follow(self, cluster: Cluster) -> None:
        feed = await self._find_feed(cluster)
        partitions = [TopicPartition(self._topic, n) for n in range(feed.partitions)]
        async with open_fetcher(cluster, partitions) as fetcher:
            self._resume(feed, fetcher)
            self._is_connected = True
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
                self._is_connected = False

    async def _find_feed(self, cluster: Cluster) -> _Feed:
        topic = (await admin.describe_expected(cluster, [self._topic])).get(self._topic)
        if not topic:
            self._not_ready = f"waiting for topic {self._topic}"
            raise RetriableError(f"topic {self._topic} does not exist yet")
        kept_ms = int(topic.config.get("delete.retention.ms", -1)) if topic.compacted else -1
        id = await admin.topic_id(cluster, self._topic)
        # Redpanda reports -1 when it keeps tombstones for ever.
        return _Feed(id, topic.partitions, math.inf if kept_ms < 0 else kept_ms / 1000)

    def _resume(self, feed: _Feed, fetcher: Fetcher) -> None:
        if self._store.checkpoint.offsets and (reason := self._why_stale(feed, fetcher)):
            self._erase(reason)
        checkpoint = self._store.checkpoint
        if not checkpoint.offsets:
            checkpoint.complete_at = time.time()
        if self._not_ready:
            self._not_ready = "catching up"
        checkpoint.topic_id = feed.id
        for each, first in fetcher.firsts.items():
            offset = checkpoint.offsets.setdefault(each.partition, first)
            fetcher.seek(each, offset, checkpoint.leader_epochs.get(each.partition, -1))

    def _erase(self, reason: str) -> None:
        log.warning("topic %s %s; erasing the state to read it afresh", self._topic, reason)
        self._rebuilds += 1
        self._not_ready = "catching up"
        self._store.erase()

    async def _poll_lag(self, cluster: Cluster, partitions: list[TopicPartition]) -> None:
        while True:
            await asyncio.sleep(min(_POLL_SECONDS, self._client.metadata_max_age_ms / 1000))
            await self._measure_lag(cluster, partitions)

    async def _measure_lag(self, cluster: Cluster, partitions: list[TopicPartition]) -> None:
        self._high_watermarks = await admin.end_offsets(cluster, partitions, stable=False)
        if not self.lag:
            self._advanced_at = time.monotonic()

    async def _copy(self, fetcher: Fetcher) -> None:
        offsets, epochs = self._store.checkpoint.offsets, self._store.checkpoint.leader_epochs
        ends_at_start = dict(fetcher.ends)  # a busy feed's end might never be reached
        while True:
            if ends_at_start and self._has_reached(ends_at_start):
                log.info("caught up with %s", self._topic)
                self._not_ready, ends_at_start = None, {}
            fetched = await fetcher.read(_FETCH_BYTES)
            for partition, position in fetcher.positions.items():
                number, records = partition.partition, fetched.get(partition, [])
                while offsets[number] != position:
                    chunk, records = records[:_RECORDS_PER_WRITE], records[_RECORDS_PER_WRITE:]
                    events = [self._read(record, number) for record in chunk]
                    offsets[number] = records[0].offset if records else position
                    epochs[number] = fetcher.leader_epoch(partition, offsets[number])
                    self._store.write([event for event in events if event])
                    self._advanced_at = time.monotonic()
                    await asyncio.sleep(0)
            if not any(map(fetcher.lag, fetcher.positions)):
                await asyncio.sleep(_LINGER_SECONDS)

    def _read(self, record: Record, partition: int) -> Event | None:
        """One that is unreadable removes its key, since an unknown document is never hidden."""
        try:
            if record.value is not None:
                event = _decode(record.value)
                self._events[event.status] += 1
                # By timestamp, as on every replica. Originals win ties.
                order = max(record.timestamp or 0, 0), event.status != "original"
                place = struct.pack(">Q?QI", *order, record.offset, partition)
                return Event(event.id.encode(), event, place)
            self._events["tombstone"] += 1
        except (ValueError, RecursionError) as error:
            self._events["unreadable"] += 1
            if (count := self._events["unreadable"]) in _WARN_AT:
                log.warning(
                    "%s is not a feed event (%s; %d so far); is it written with --mode feed?",
                    *(f"{self._topic}:{partition}:{record.offset}", error, count),
                )
        return None if record.key is None else Event(key_text(record.key).encode(), None)

    async def _watch(self, cluster: Cluster, feed: _Feed, fetcher: Fetcher) -> None:
        """Ends the attempt when the topic is no longer the one that it began with."""
        while True:
            now, ends = time.time(), dict(fetcher.ends)
            await asyncio.sleep(self._client.metadata_max_age_ms / 1000)
            if await self._find_feed(cluster) != feed:
                raise RetriableError(f"topic {self._topic} has changed")
            if self._has_reached(ends):
                self._store.checkpoint.complete_at = now
                self._store.write([])

    def _has_reached(self, ends: admin.Offsets) -> bool:
        return all(self._store.checkpoint.offsets[at.partition] >= end for at, end in ends.items())

    def _why_stale(self, feed: _Feed, fetcher: Fetcher) -> str | None:
        """Why reading on could leave stale verdicts, which might hide documents that changed."""
        checkpoint = self._store.checkpoint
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
