"""This worker's copy of one shard: its index in a thread, and its offsets in Kafka.

These are the steps of an active shard. commit_order.py says in which order they come, and why.
A standby only runs `follow`.
"""

import asyncio
import errno
import logging
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TypeVar

from aiokafka import TopicPartition

from stream_dedup.errors import StateDamagedError, StateError
from stream_dedup.index.folder import folder_bytes
from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import Fetcher, LogTruncatedError, open_fetcher, read_to_end
from stream_dedup.kafka.client.producer import Packed, Producer
from stream_dedup.kafka.client.retrying import RetriableError
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.assignor import Claim
from stream_dedup.kafka.worker.pipeline import Pipeline
from stream_dedup.kafka.worker.shard import Shard
from stream_dedup.kafka.worker.state_folder import StateFolder
from stream_dedup.kafka.worker.stats import TaskStats, WorkerStats

log = logging.getLogger(__name__)

T = TypeVar("T")

_SECONDS_BETWEEN_PROGRESS_LINES = 5
_STANDBY_FETCH_BYTES = 2**22
_STANDBY_LINGER_SECONDS = 0.25  # so that one commit of the index covers many of the owner's
_CAUGHT_UP_SECONDS = 3  # how long ago a standby may last have been level with the changelog
_CHECK_FOLDER_SECONDS = 1


class ShardTask:
    """Lasts while the worker has the shard in either role, so that a promotion reopens nothing."""

    def __init__(
        self, number: int, pipeline: Pipeline, folder: StateFolder, memory: int, stats: WorkerStats
    ) -> None:
        self._settings = settings = pipeline.settings
        self.number, self.group, self.stats = number, settings.name, TaskStats()
        self.transactional_id = settings.shard_owner(number)
        self.requests = TopicPartition(settings.requests, number)
        self.is_active = False
        """Whether it is the shard's owner, and not a standby."""
        self.failures = 0
        """The attempts that have failed since it last got work done. The worker counts them."""
        self._changelog = TopicPartition(settings.changelog, number)
        self._pipeline, self._folder = pipeline, folder
        self._limit, self._worker_stats = pipeline.limit, stats
        self._shard = Shard(folder.shard(number), number, pipeline, memory)
        self._thread = ThreadPoolExecutor(1, f"shard-{number}")
        self._rebuilding = self._is_open = False
        self._trimmed: float = 0
        self._began, self._size = 0.0, 0  # of the latest transaction
        self._level_at = self._checked_at = -math.inf

    @property
    def claim(self) -> Claim:
        """An owner that has been level with the changelog stays so, since nobody else writes it."""
        age = time.monotonic() - self._level_at
        is_caught_up = age < (math.inf if self.is_active else _CAUGHT_UP_SECONDS)
        return Claim(is_caught_up, self.is_active, self._folder.position(self.number))

    @property
    def shards_here(self) -> int:
        """How many this worker owns."""
        return sum(stage == "match" for stage, _ in self._worker_stats.tasks)

    def set_role(self, *, is_active: bool) -> None:
        """Call it while neither role is running."""
        self._level_at = time.monotonic() if self.claim.is_caught_up else -math.inf
        self.is_active, self.failures = is_active, 0
        self.stats.lag, self.stats.advanced_at = 0, time.monotonic()

    def destinations(self) -> list[TopicPartition]:
        return [TopicPartition(self._settings.replies, self.number), self._changelog]

    async def restore(self, cluster: Cluster, fetcher: Fetcher) -> None:
        """Discards what was not committed, replays the changelog, and seeks to the next request."""
        settings, shard = self._settings, self._shard
        for pause in (0, admin.recheck_seconds(cluster)):
            await asyncio.sleep(pause)
            await self._open(cluster)
            async with open_fetcher(cluster, [self._changelog]) as changelog:
                first = changelog.firsts[self._changelog]
                await self._catch_up(changelog)
            offset = shard.checkpoint.requests
            committed = (await admin.committed(cluster, self.group, [self.requests])).values()
            requests_end = (await admin.end_offsets(cluster, [self.requests]))[self.requests]
            # An offset without metadata was set by hand. Trimming always leaves a changelog record.
            is_behind = any(each.metadata and each.offset > offset for each in committed)
            # What a split transaction left out of the changelog is judged again, if it can be.
            is_lost = is_behind and offset < fetcher.firsts[self.requests]
            if not (is_lost or offset > requests_end or (first and not shard.checkpoint.changelog)):
                # Requests that have expired meanwhile will be made again.
                fetcher.positions[self.requests] = max(offset, fetcher.firsts[self.requests])
                return
        raise PipelineError(
            f"topics {settings.requests} and {settings.changelog} disagree on how far shard "
            f"{self.number} has got: one of them has lost records. {settings.how_to_reset}"
        )

    async def follow(self, cluster: Cluster, on_caught_up: Callable[[], None]) -> None:
        """Runs as a standby: replays the changelog as it grows, until an error."""
        await self._open(cluster)
        async with open_fetcher(cluster, [self._changelog]) as changelog:
            await self._catch_up(changelog)
            try:
                while True:
                    await self._follow_once(changelog)
                    is_caught_up = self.claim.is_caught_up
                    self.stats.state = "running" if is_caught_up else "restoring"
                    if is_caught_up:
                        on_caught_up()
                        await asyncio.sleep(_STANDBY_LINGER_SECONDS)
            except LogTruncatedError as error:
                await self._erase(str(error))
                raise

    async def _follow_once(self, changelog: Fetcher) -> None:
        """Reads up to the end that the changelog has now, which a busy owner keeps moving."""
        partition = self._changelog
        records = (await changelog.read(_STANDBY_FETCH_BYTES)).get(partition)
        seen_at, end = time.monotonic(), changelog.ends[partition]
        while True:
            await (self._replay(changelog, records) if records else self._check_folder())
            if changelog.positions[partition] >= end:
                break
            records = (await changelog.read(_STANDBY_FETCH_BYTES)).get(partition)
        self._level_at, self.failures = seen_at, 0
        self.stats.restore_lag, self.stats.advanced_at = changelog.lag(partition), time.monotonic()

    async def read(self, fetcher: Fetcher) -> list[Record]:
        self.stats.state = "running"
        await self._check_folder()
        if not (records := (await fetcher.read(self._limit.request_bytes)).get(self.requests, [])):
            self.failures = 0
        if fetcher.lag(self.requests):  # more come while these are judged
            await fetcher.prefetch(self._limit.request_bytes, [self.requests])
        return records

    async def judge(self, records: list[Record], producer: Producer) -> Packed:
        self._began = time.monotonic()
        self._size = sum(len(record.value or b"") for record in records)
        return await self._in_thread(lambda: self._shard.judge(records).pack(producer))

    async def commit_index(self, ends: Offsets) -> None:
        await self._in_thread(lambda: self._shard.commit_index(ends[self._changelog]))
        self._limit.used(self._size, self._began)
        self.failures = 0
        self._publish()

    async def resize(self, memory: int) -> None:
        # Not `_in_thread`, which might erase the index under a running task.
        try:
            await asyncio.wrap_future(self._thread.submit(self._shard.resize, memory))
        except StateError:
            if not self._was_deleted():  # which that task is about to notice
                raise

    async def measure_disk(self) -> None:
        with suppress(OSError):
            self.stats.disk_bytes = await asyncio.to_thread(folder_bytes, self._shard.path)

    async def trim(self, cluster: Cluster) -> None:
        """Deletes the changelog records that have left the window. Only the owner does."""
        before = self._shard.trim_before
        if self.is_active and self.stats.state == "running" and before > self._trimmed:
            is_allowed = await admin.trim(cluster, self._changelog, before)
            self._trimmed = before if is_allowed else math.inf
            if not is_allowed:
                log.warning(
                    "the cluster does not let this user delete records, so topic %s keeps what has "
                    "left the window: it grows without end, and restoring takes ever longer",
                    self._changelog.topic,
                )

    async def close(self) -> None:
        with suppress(StateError):  # what was committed is in the changelog
            await asyncio.wrap_future(self._thread.submit(self._shard.close))
        self._thread.shutdown(wait=False)

    async def _open(self, cluster: Cluster) -> None:
        """Takes the index back to its last commit, and erases it if it cannot go on from there."""
        self.stats.state, partition = "restoring", self._changelog
        self._folder.ensure_present()
        await self._in_thread(self._shard.rewind)
        self._is_open, offset = True, self._shard.checkpoint.changelog
        if self._shard.checkpoint.pipeline != self._pipeline.id:
            await self._erase("it belongs to another pipeline")
        elif await admin.ends_before(cluster, {partition: offset}):
            await self._erase("it is ahead of the changelog")
        elif 0 < offset < (await admin.first_offsets(cluster, [partition]))[partition]:
            await self._erase("it is older than what the changelog keeps")

    async def _catch_up(self, changelog: Fetcher) -> None:
        partition, next_line, started = self._changelog, 0.0, time.monotonic()
        self._rebuilding = self._shard.checkpoint.changelog == 0
        if not self._rebuilding:
            changelog.positions[partition] = self._shard.checkpoint.changelog
        self.stats.restore_lag = total = changelog.lag(partition)
        name = f"shard {self.number}" if self.is_active else f"standby {self.number}"
        async for records in read_to_end(changelog, partition):
            if time.monotonic() >= next_line:
                next_line = time.monotonic() + _SECONDS_BETWEEN_PROGRESS_LINES
                done = 100 - 100 * self.stats.restore_lag // total
                log.info("restoring %s from %s: %d%%", name, partition.topic, done)
            await self._replay(changelog, records)
        if next_line:
            log.info("restored %s", name)
        self._rebuilding, self._level_at = False, started
        self.stats.restore_lag = 0
        self._publish()
        await self.measure_disk()

    async def _replay(self, changelog: Fetcher, records: list[Record]) -> None:
        await self._check_folder()
        await self._in_thread(partial(self._shard.replay, records))
        self._is_open = True
        self.stats.restore_lag = changelog.lag(self._changelog)
        self.stats.advanced_at = time.monotonic()
        self._publish()

    def _publish(self) -> None:
        self.stats.index, self.stats.cpu_seconds = self._shard.stats, self._shard.cpu_seconds
        self._folder.note_position(self.number, self._shard.checkpoint.changelog)

    async def _check_folder(self) -> None:
        """RocksDB goes on writing to files that were deleted, so that has to be looked for."""
        if time.monotonic() >= self._checked_at + _CHECK_FOLDER_SECONDS:
            self._checked_at = time.monotonic()
            if self._was_deleted():
                await self._erase("it was deleted")
                raise RetriableError("its index was deleted")

    def _was_deleted(self) -> bool:
        return self._is_open and not self._folder.has_shard(self.number)

    async def _in_thread(self, work: Callable[[], T]) -> T:
        """Runs `work` on the index, in order with all other work, even after a cancelled wait."""
        try:
            return await asyncio.wrap_future(self._thread.submit(work))
        except (StateError, FileNotFoundError) as error:
            if self._was_deleted() or os.strerror(errno.ENOENT) in str(error):
                await self._erase("it was deleted")
                raise RetriableError("its index was deleted") from None
            if not isinstance(error, StateDamagedError):
                raise
            if self._rebuilding:
                raise PipelineError(
                    f"shard {self.number} cannot be rebuilt from {self._settings.changelog}: "
                    f"{error}. {self._settings.how_to_reset}"
                ) from None
            await self._erase(str(error))
            raise RetriableError("its index was damaged") from None

    async def _erase(self, reason: str) -> None:
        log.warning("rebuilding %s from the changelog: %s", self._shard.path, reason)
        self._worker_stats.rebuilds += 1
        self._is_open, self._level_at = False, -math.inf
        self._folder.note_position(self.number, 0)
        await asyncio.wrap_future(self._thread.submit(self._shard.erase))
