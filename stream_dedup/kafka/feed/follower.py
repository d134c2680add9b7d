"""Keeps a FeedStore level with the feed topic. It joins no group, so replicas are independent."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from typing import Any, NamedTuple

from aiokafka import TopicPartition

from stream_dedup.errors import StateError
from stream_dedup.kafka.client.cluster import open_cluster
from stream_dedup.kafka.client.protocol import topic_id
from stream_dedup.kafka.client.reader import PartitionReader, open_reader
from stream_dedup.kafka.client.retrying import TryAgain, keep_trying
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.feed.events import OUTCOMES, read_changes
from stream_dedup.kafka.feed.store import Bookmark, FeedStore

log = logging.getLogger(__name__)

_RECORDS_A_TURN = 100  # requests share the event loop, and wait for as long as a turn takes


class _Feed(NamedTuple):
    id: str | None
    partitions: int
    tombstone_seconds: float
    """How long compaction is sure to keep a tombstone."""


class Follower:
    """Its attributes are live figures, for views to read. They change only on the event loop."""

    def __init__(self, client: ClientSettings, topic: str, store: FeedStore) -> None:
        self.store = store
        self.events = Counter(dict.fromkeys(OUTCOMES, 0))
        self.rebuilds = 0
        # Once it has caught up, a lost broker leaves it ready: all replicas would go at once.
        self.not_ready: str | None = "waiting for the broker"
        self._client = client
        self._topic = topic
        self._readers: list[PartitionReader] = []
        self._behind: set[int] = set()
        self._store_failures: asyncio.Queue[StateError] = asyncio.Queue()

    @property
    def connected(self) -> bool:
        return bool(self._readers)

    @property
    def lag(self) -> int:
        return sum(reader.lag for reader in self._readers)

    async def run(self) -> None:
        """Until cancelled, or until a StreamDedupError."""
        await _together(keep_trying("following the feed", self._follow), self._await_failure())

    def fail(self, error: StateError) -> None:
        """Ends `run` with an error that a reader of the store has met."""
        self._store_failures.put_nowait(error)

    async def _await_failure(self) -> None:
        raise await self._store_failures.get()

    async def _follow(self) -> None:
        feed = await self._find_feed()
        async with AsyncExitStack() as opened:
            readers = [
                await opened.enter_async_context(
                    open_reader(self._client, TopicPartition(self._topic, number))
                )
                for number in range(feed.partitions)
            ]
            self._resume(feed, readers)
            self._readers = readers
            opened.callback(setattr, self, "_readers", [])
            log.info("following %s, %s offsets behind", self._topic, f"{self.lag:,}")
            await _together(self._watch(feed), *map(self._copy, range(feed.partitions)))

    async def _find_feed(self) -> _Feed:
        async with open_cluster(self._client) as cluster:
            topic = (await cluster.describe([self._topic])).get(self._topic)
            if not topic:
                self.not_ready = f"waiting for topic {self._topic}"
                raise TryAgain(f"topic {self._topic} does not exist yet")
            kept_ms = topic.config.get("delete.retention.ms") if topic.compacted else None
            id = await topic_id(cluster, self._topic)
            return _Feed(id, topic.partitions, float(kept_ms or "inf") / 1000)

    def _resume(self, feed: _Feed, readers: list[PartitionReader]) -> None:
        store = self.store
        if store.bookmark.offsets and (flaw := _flaw(store.bookmark, feed, readers)):
            log.warning("topic %s %s; erasing the state to read it afresh", self._topic, flaw)
            self.rebuilds += 1
            store.erase()
        if not store.bookmark.offsets:
            store.bookmark.complete_at = time.time()
        if self.not_ready or not store.bookmark.offsets:
            self.not_ready = "catching up"
        self._behind = set(range(feed.partitions))
        store.bookmark.topic_id = feed.id
        for number, reader in enumerate(readers):
            reader.seek(store.bookmark.offsets.setdefault(number, reader.first))

    async def _copy(self, number: int) -> None:
        reader, offsets = self._readers[number], self.store.bookmark.offsets
        end_at_start = reader.end  # a busy feed's end might never be reached
        while True:
            if number in self._behind and reader.position >= end_at_start:
                self._behind.remove(number)
                if not self._behind:
                    log.info("caught up with %s", self._topic)
                    self.not_ready = None
            records = await reader.read(_RECORDS_A_TURN)
            if reader.position != offsets[number]:
                changes = read_changes(records, f"{self._topic}:{number}", self.events)
                offsets[number] = reader.position
                self.store.write(changes)
            await asyncio.sleep(0)  # with a backlog, reading never gives way

    async def _watch(self, feed: _Feed) -> None:
        """Ends the attempt when the topic is no longer the one that it began with."""
        while True:
            now, ends = time.time(), [reader.end for reader in self._readers]
            await asyncio.sleep(self._client.metadata_max_age_ms / 1000)
            if await self._find_feed() != feed:
                raise TryAgain(f"topic {self._topic} has changed")
            if all(reader.position >= end for reader, end in zip(self._readers, ends, strict=True)):
                self.store.bookmark.complete_at = now
                self.store.write({})


def _flaw(bookmark: Bookmark, feed: _Feed, readers: list[PartitionReader]) -> str | None:
    """Why reading on could leave stale verdicts, which might hide documents that have changed."""
    recreated = bookmark.topic_id and feed.id and bookmark.topic_id != feed.id
    if recreated or len(bookmark.offsets) > feed.partitions:
        return "was deleted and created again"
    for number, offset in bookmark.offsets.items():
        reader = readers[number]
        if offset > reader.end:
            return f"ends before offset {offset}, up to which partition {number} had been read"
        if offset < reader.first:
            return f"has lost offsets {offset} to {reader.first - 1} of partition {number}, unread"
        if offset < reader.end and time.time() - bookmark.complete_at > feed.tombstone_seconds:
            return "may have dropped tombstones unread, after its delete.retention.ms"
    return None


async def _together(*activities: Coroutine[Any, Any, None]) -> None:
    """Runs them until one raises.

    A TaskGroup would wrap the error and, before Python 3.13, leave the caller marked as cancelled.
    """
    tasks = [asyncio.create_task(activity) for activity in activities]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=3)  # aiokafka may swallow a cancellation
