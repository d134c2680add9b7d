"""`<name>-sketched` to the output: one shard's verdicts, and the changelog of its index."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from aiokafka import TopicPartition

from stream_dedup.errors import StateDamagedError
from stream_dedup.kafka.client.cluster import Cluster, open_cluster
from stream_dedup.kafka.client.reader import PartitionReader, open_reader
from stream_dedup.kafka.client.retrying import TryAgain
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import PipelineError
from stream_dedup.kafka.worker.figures import Figures
from stream_dedup.kafka.worker.pipeline import Pipeline
from stream_dedup.kafka.worker.shard import Shard
from stream_dedup.kafka.worker.stage import Stage
from stream_dedup.kafka.worker.state_folder import StateFolder
from stream_dedup.kafka.worker.transaction import Transaction

log = logging.getLogger(__name__)

T = TypeVar("T")

_SECONDS_BETWEEN_PROGRESS_LINES = 5


class MatchStage(Stage):
    name = "match"
    batch_bytes = 12 * 2**20  # a shard does nothing else while it waits for a commit

    def __init__(
        self,
        source: TopicPartition,
        pipeline: Pipeline,
        figures: Figures,
        folder: StateFolder,
        memory: int,
    ) -> None:
        super().__init__(source, pipeline, figures)
        self._settings = pipeline.settings
        self._changelog = TopicPartition(self._settings.changelog, self.number)
        self._folder = folder
        self._shard = Shard(folder.shard(self.number), self.number, pipeline, memory)
        self._thread = ThreadPoolExecutor(1, f"shard-{self.number}")
        self._rebuilding = False
        self._trimmed: dict[TopicPartition, int] = {}

    def destinations(self) -> list[tuple[Topic, int]]:
        topics = self.pipeline.topics
        return [(topics.output, 0), (topics.rejects, 0), (topics.changelog, self.number)]

    async def restore(self, reader: PartitionReader) -> int:
        settings, shard = self._settings, self._shard
        self.own_figures.state = "restoring"
        await self._in_thread(shard.rewind)
        async with open_reader(settings.client, self._changelog) as changelog:
            if reason := self._why_stale(changelog):
                await self._erase(reason)
            await self._catch_up(changelog)
        async with open_cluster(settings.client) as cluster:
            committed = (await cluster.committed(settings.name, [self.source])).get(self.source)
        offset = shard.bookmark.sketched
        if not max(reader.first, committed or 0) <= offset <= reader.end:
            raise PipelineError(
                f"topics {settings.sketched} and {settings.changelog} disagree on how far shard "
                f"{self.number} has got: one of them has lost records. {settings.how_to_reset}"
            )
        return offset

    def _why_stale(self, changelog: PartitionReader) -> str | None:
        bookmark = self._shard.bookmark
        if bookmark.pipeline != self.pipeline.id:
            return "it belongs to another pipeline"
        if bookmark.changelog > changelog.end:
            return "it is ahead of the changelog"
        if 0 < bookmark.changelog < changelog.first:
            return "it is older than what the changelog keeps"
        return None

    async def _catch_up(self, changelog: PartitionReader) -> None:
        start = max(self._shard.bookmark.changelog, changelog.first)
        changelog.seek(start)
        self._rebuilding = self._shard.bookmark.changelog == 0
        next_line = 0.0
        while changelog.lag:
            self.own_figures.restore_lag = left = changelog.lag
            if not (records := await changelog.read()):
                continue
            if time.monotonic() >= next_line:
                next_line = time.monotonic() + _SECONDS_BETWEEN_PROGRESS_LINES
                done = 100 - 100 * left // (changelog.end - start)
                log.info("restoring shard %d from %s: %d%%", self.number, self._changelog[0], done)
            await self._in_thread(lambda: self._shard.replay(records))
            self._publish()
        if next_line:
            log.info("restored shard %d", self.number)
        self._rebuilding = False
        self.own_figures.restore_lag = 0
        self._publish()

    async def process(self, transaction: Transaction) -> None:
        await self._in_thread(lambda: self._shard.judge(transaction))

    async def committed(self, ends: dict[TopicPartition, int]) -> None:
        await self._in_thread(lambda: self._shard.keep(ends[self._changelog]))
        self._publish()

    async def resize(self, memory: int) -> None:
        # Not `_in_thread`, which might erase the index under a running task.
        await asyncio.wrap_future(self._thread.submit(self._shard.resize, memory))

    async def tidy(self, cluster: Cluster) -> None:
        if self.own_figures.state != "running":
            return
        shard = self._shard
        limits = {self.source: shard.bookmark.sketched, self._changelog: shard.trim_before}
        for partition, before in limits.items():
            if before > self._trimmed.get(partition, 0):
                await cluster.trim(partition, before)
                self._trimmed[partition] = before

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._shard.close))
        self._thread.shutdown(wait=False)

    def _publish(self) -> None:
        self.own_figures.index = self._shard.stats
        self._folder.note_position(self.number, self._shard.bookmark.changelog)

    async def _in_thread(self, work: Callable[[], T]) -> T:
        """All use of the index goes through here, in order, even after a cancelled wait."""
        try:
            return await asyncio.wrap_future(self._thread.submit(work))
        except StateDamagedError as error:
            if self._rebuilding:
                raise PipelineError(
                    f"shard {self.number} cannot be rebuilt from {self._settings.changelog}: "
                    f"{error}. {self._settings.how_to_reset}"
                ) from None
            await self._erase(str(error))
            raise TryAgain("its index was damaged") from None

    async def _erase(self, reason: str) -> None:
        log.warning("rebuilding %s from the changelog: %s", self._shard.path, reason)
        self.figures.rebuilds += 1
        await asyncio.wrap_future(self._thread.submit(self._shard.erase))
