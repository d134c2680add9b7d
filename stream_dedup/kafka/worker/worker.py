"""One worker: it joins the pipeline, and runs a task for each partition that it is given."""

import asyncio
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from aiokafka import TopicPartition

from stream_dedup.errors import StreamDedupError
from stream_dedup.kafka.client.cluster import open_cluster
from stream_dedup.kafka.client.retrying import keep_trying
from stream_dedup.kafka.worker.assignor import Assignor, Claim, Claims
from stream_dedup.kafka.worker.figures import Figures
from stream_dedup.kafka.worker.match_stage import MatchStage
from stream_dedup.kafka.worker.membership import Membership
from stream_dedup.kafka.worker.pacing import Pacer
from stream_dedup.kafka.worker.pipeline import Pipeline, join_pipeline
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.sketch_stage import SketchStage
from stream_dedup.kafka.worker.stage import Stage
from stream_dedup.kafka.worker.state_folder import StateFolder
from stream_dedup.kafka.worker.task import Task
from stream_dedup.kafka.worker.topics import check_not_recreated, find_topics
from stream_dedup.units import format_size

log = logging.getLogger(__name__)

_MOST_SKETCH_THREADS = 4  # more would only queue for the GIL; add workers instead


async def run_worker(settings: WorkerSettings, figures: Figures) -> None:
    """Until cancelled, or until a StreamDedupError."""
    spare_cores = (os.cpu_count() or 1) - 1  # one is for matching, which sets the pace
    threads = ThreadPoolExecutor(min(spare_cores or 1, _MOST_SKETCH_THREADS), "sketch")
    with StateFolder(settings.state, settings.name) as folder, threads:
        pipeline = await keep_trying("starting", partial(join_pipeline, settings))
        folder.adopt(pipeline.id)
        figures.connected = True
        log.info(
            "filtering %s into %s in %s mode, as pipeline %s",
            *(settings.input, settings.output, settings.options.mode, settings.name),
        )
        try:
            await _Worker(pipeline, folder, figures, threads).run()
        except ExceptionGroup as group:
            known = (error for error in group.exceptions if isinstance(error, StreamDedupError))
            raise next(known, group) from None
        finally:
            folder.save_positions()
            counts = ", ".join(f"{count:,} {status}" for status, count in figures.records.items())
            log.info("stopped after %s", counts)


class _Worker:
    def __init__(
        self, pipeline: Pipeline, folder: StateFolder, figures: Figures, threads: ThreadPoolExecutor
    ) -> None:
        self._pipeline = pipeline
        self._settings = settings = pipeline.settings
        self._folder = folder
        self._figures = figures
        self._threads = threads
        self._pacer = Pacer(settings.options.rule.window_ms)
        self._membership = Membership(settings, Assignor(settings.sketched, self._claims))
        self._group = asyncio.TaskGroup()
        self._running: dict[TopicPartition, tuple[Stage, asyncio.Task[None]]] = {}

    async def run(self) -> None:
        async with self._group:
            self._group.create_task(self._membership.run())
            self._group.create_task(self._keep_house())
            assignment = None
            while True:
                assignment = await self._membership.assignment_other_than(assignment)
                await self._stop_tasks(self._running.keys() - assignment)
                memory = await self._share_memory(assignment)
                for partition in sorted(assignment - self._running.keys()):
                    self._start_task(partition, memory)
                self._figures.assigned = True
                log.info(
                    "assigned input partitions %s and shards %s; a shard may use %s",
                    self._numbers(self._settings.input),
                    self._numbers(self._settings.sketched),
                    format_size(memory),
                )

    async def _share_memory(self, assignment: frozenset[TopicPartition]) -> int:
        shards = sum(partition.topic == self._settings.sketched for partition in assignment)
        memory = self._settings.options.memory_bytes // max(shards, 1)
        for stage, _ in self._running.values():
            if isinstance(stage, MatchStage):
                await stage.resize(memory)
        return memory

    def _start_task(self, partition: TopicPartition, memory: int) -> None:
        common = partition, self._pipeline, self._figures
        stage: Stage
        if partition.topic == self._settings.input:
            stage = SketchStage(*common, self._pacer, self._threads)
        else:
            stage = MatchStage(*common, self._folder, memory)
        task = Task(stage, partial(self._membership.ownership, partition))
        self._running[partition] = stage, self._group.create_task(task.run())
        self._figures.tasks[stage.name, stage.number] = stage.own_figures

    async def _stop_tasks(self, partitions: set[TopicPartition]) -> None:
        stopping = [self._running.pop(partition) for partition in partitions]
        for stage, task in stopping:
            del self._figures.tasks[stage.name, stage.number]
            task.cancel()
        if stopping:
            await asyncio.wait([task for _, task in stopping])

    def _numbers(self, topic: str) -> list[int]:
        return sorted(number for name, number in self._running if name == topic)

    def _claims(self) -> Claims:
        source, sketched = self._settings.input, self._settings.sketched
        running = self._numbers(sketched)
        positions = dict.fromkeys(running, 0) | self._folder.positions()
        return {
            source: {number: Claim(0, True) for number in self._numbers(source)},
            sketched: {number: Claim(at, number in running) for number, at in positions.items()},
        }

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(self._settings.client.metadata_max_age_ms / 1000)
            self._folder.save_positions()
            await keep_trying("checking the cluster", self._visit_cluster, self._lose_touch)
            if not self._figures.connected:
                log.info("the cluster answers again")
            self._figures.connected = True

    async def _visit_cluster(self) -> None:
        async with open_cluster(self._settings.client) as cluster:
            self._pipeline.topics = await find_topics(cluster, self._settings)
            await check_not_recreated(cluster, self._settings, self._pipeline.topic_ids)
            for stage, _ in list(self._running.values()):
                await stage.tidy(cluster)

    def _lose_touch(self) -> None:
        self._figures.connected = False
