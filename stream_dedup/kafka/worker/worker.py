"""One worker: it joins the pipeline, and runs a relay and the shards that the group gives it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

from aiokafka import TopicPartition

from stream_dedup.errors import StreamDedupError
from stream_dedup.kafka.client.cluster import Cluster, retry_on_cluster
from stream_dedup.kafka.client.codes import BrokerError, Code
from stream_dedup.kafka.client.connections import LoginError, NoBrokerError, RequestTimeoutError
from stream_dedup.kafka.client.retrying import raise_if_cancelled, retry, retry_forever, stop
from stream_dedup.kafka.errors import OtherRuleError
from stream_dedup.kafka.worker.assignor import Claim, Subscription
from stream_dedup.kafka.worker.commit_order import run_relay, run_shard
from stream_dedup.kafka.worker.inputs import InputSketcher
from stream_dedup.kafka.worker.membership import Assignment, Membership
from stream_dedup.kafka.worker.monitor import LagMonitor
from stream_dedup.kafka.worker.offset_guard import OffsetGuard
from stream_dedup.kafka.worker.pipeline import (
    Pipeline,
    initialise_inputs,
    load_pipeline,
    remember_rule,
)
from stream_dedup.kafka.worker.relay import Relay
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.shard_task import ShardTask
from stream_dedup.kafka.worker.state_folder import StateFolder
from stream_dedup.kafka.worker.stats import TaskStats, WorkerStats
from stream_dedup.kafka.worker.topics import check_not_recreated, find_topics
from stream_dedup.records.pool import Pool
from stream_dedup.units import format_size

log = logging.getLogger(__name__)

_FAILURES_TO_GIVE_UP = 5
_GIVE_UP_SECONDS = 300
_OTHER_RULE_SECONDS = 2
_TRANSACTION_TIMED_OUT = Code.INVALID_PRODUCER_EPOCH, Code.PRODUCER_FENCED, Code.INVALID_TXN_STATE


class Process(NamedTuple):
    """What a worker keeps for as long as its process runs, however often it joins the pipeline."""

    settings: WorkerSettings
    folder: StateFolder
    stats: WorkerStats
    pool: Pool


async def run_worker(
    process: Process, steps: Sequence[Callable[[Process], Awaitable[None]]]
) -> None:
    """Runs until it is cancelled, or raises a StreamDedupError. The `steps` precede each join."""

    async def attempt() -> None:
        for step in steps:
            await step(process)
        await Worker.join(process)

    def wait_for_other_rule(error: Exception) -> None:
        if not isinstance(error, OtherRuleError):
            raise error
        raise_if_cancelled()
        log.warning("%s; waiting to try again", error)

    with process.folder:
        try:
            await retry(attempt, wait_for_other_rule, _OTHER_RULE_SECONDS, _OTHER_RULE_SECONDS)
        finally:
            counts = (f"{count:,} {status}" for status, count in process.stats.records.items())
            log.info("stopped after %s", ", ".join(counts))


class Worker:
    """Starts and stops tasks as the assignment changes, and restarts each one after an error."""

    relay_type = Relay
    phase = "inputs"
    """Workers in different phases are never in the group together."""

    def __init__(self, process: Process, pipeline: Pipeline) -> None:
        self._pipeline, self._settings = pipeline, pipeline.settings
        self._folder, self._stats = process.folder, process.stats
        self._input_sketcher = InputSketcher(
            self._settings.parser, process.pool, is_routed=self._settings.shards_by_content
        )
        self._membership = Membership(
            self._settings, self.phase, self._subscription, self._stop_relay
        )
        self._guard = OffsetGuard(pipeline)
        self._group = asyncio.TaskGroup()
        self._assignment: Assignment | None = None
        self._subscribed = self._partition_counts()
        self._relaying: list[asyncio.Task[None]] = []
        self._inputs: dict[TopicPartition, TaskStats] = {}
        self._shards: dict[int, ShardTask] = {}
        self._running: dict[int, asyncio.Task[None]] = {}
        self._given_up_until: dict[int, float] = {}

    @classmethod
    async def join(cls, process: Process) -> None:
        """Loads the pipeline, and works in it until an error."""
        settings, folder, stats, _ = process
        loading = partial(load_pipeline, settings)
        pipeline = await retry_on_cluster("starting", settings.client, loading)
        folder.adopt(pipeline.id)
        stats.cluster, stats.options = settings.client.known, pipeline.settings.options
        log.info(
            "filtering %s into %s in %s mode, as pipeline %s",
            *(settings.input_label, settings.output, settings.options.mode, settings.name),
        )
        try:
            await cls(process, pipeline)._run()
        except ExceptionGroup as group:
            known = (error for error in group.exceptions if isinstance(error, StreamDedupError))
            raise next(known, group) from None
        finally:
            stats.assigned = False
            folder.save_positions()

    async def _run(self) -> None:
        monitor = LagMonitor(self._settings, self._stats, self._watched, self._guard)
        try:
            async with self._group:
                self._group.create_task(self._membership.run())
                self._group.create_task(self._maintain())
                self._group.create_task(self._on_cluster("measuring lag", monitor.run))
                while True:
                    latest = await self._membership.assignment(lambda a: a is not self._assignment)
                    await self._adopt(latest)
        finally:
            await asyncio.gather(*(shard.close() for shard in self._shards.values()))

    async def _on_cluster(self, activity: str, work: Callable[[Cluster], Awaitable[None]]) -> None:
        await retry_on_cluster(activity, self._settings.client, work)

    async def _adopt(self, assignment: Assignment) -> None:
        """The relay restarts in each generation. A shard that keeps its role is not disturbed."""
        if not self._assignment or self._assignment.member.id != assignment.member.id:
            await self._on_cluster("storing the rule", partial(remember_rule, self._settings))
        self._assignment, tasks, stats = assignment, assignment.tasks, self._stats
        await self._stop_relay()
        self._guard.remember(tasks.seen_offsets)
        roles = dict.fromkeys(tasks.standbys, False) | dict.fromkeys(tasks.shards, True)
        changed = [n for n, shard in self._shards.items() if roles.get(n) != shard.is_active]
        await stop(*(self._running.pop(number) for number in changed))
        for number in self._shards.keys() - roles.keys():
            await self._shards[number].close()
            del self._shards[number]
        memory = self._settings.options.memory_bytes // max(len(roles), 1)
        for shard in self._shards.values():
            await shard.resize(memory)
        for number in roles.keys() - self._shards.keys():
            self._shards[number] = ShardTask(number, self._pipeline, self._folder, memory, stats)
        for number in roles.keys() - self._running.keys():
            self._shards[number].set_role(is_active=roles[number])
            self._running[number] = self._group.create_task(self._run_shard(self._shards[number]))
        self._inputs = {at: self._inputs.get(at) or TaskStats() for at in assignment.inputs}
        self._relaying = [self._group.create_task(self._run_relay(assignment))]

        inputs = {self._settings.partition_label(at): own for at, own in self._inputs.items()}
        stats.tasks = {("sketch", label): own for label, own in inputs.items()}
        stats.tasks |= {("match", number): self._shards[number].stats for number in tasks.shards}
        stats.standbys = {number: self._shards[number].stats for number in sorted(tasks.standbys)}
        stats.assigned = True
        self._folder.note_standbys(tasks.standbys)
        log.info(
            "assigned input partitions [%s], shards %s and standbys %s; each copy may use %s",
            *(", ".join(map(str, inputs)), tasks.shards, [*stats.standbys], format_size(memory)),
        )

    async def _run_relay(self, assignment: Assignment) -> None:
        shared = self._input_sketcher, self._guard, self._stats, self._inputs
        relay = self.relay_type(self._pipeline, assignment, *shared)

        async def attempt(cluster: Cluster) -> None:
            try:
                await run_relay(relay, cluster, await relay.partitions(cluster))
            finally:
                for own in self._inputs.values():
                    own.state = "starting"

        while True:
            await self._retry("relay", "sketch", lambda now: now is assignment, attempt)

    async def _run_shard(self, shard: ShardTask) -> None:
        number = shard.number

        async def run(cluster: Cluster) -> None:
            try:
                if shard.is_active:
                    await run_shard(shard, cluster)
                else:
                    await shard.follow(cluster, partial(self._offer_to_take_over, number))
            except Exception as error:
                self._count_failure(shard, error)
                raise
            finally:
                shard.stats.state = "starting"

        if shard.is_active:
            await self._retry(f"shard {number}", "match", lambda a: number in a.tasks.shards, run)
        else:
            await self._retry(f"standby {number}", "standby", lambda _: True, run)

    async def _retry(
        self,
        activity: str,
        stage: str,
        is_ours: Callable[[Assignment], bool],
        run: Callable[[Cluster], Awaitable[None]],
    ) -> None:
        """Repeats `run` until it returns, or raises an error that needs an operator."""

        async def attempt() -> None:
            # So that a worker that wakes from a freeze does not fence its successor in turn.
            await self._membership.assignment(is_ours)
            with Cluster(self._settings.client, self._throttled) as cluster:
                await run(cluster)

        def count(error: Exception) -> None:
            self._stats.retries[stage] += 1
            if isinstance(error, RequestTimeoutError) or (
                isinstance(error, BrokerError) and error.code in _TRANSACTION_TIMED_OUT
            ):
                # The transaction may have been too large to end in time.
                self._pipeline.limit.shrink()

        await retry_forever(activity, attempt, count)

    def _offer_to_take_over(self, number: int) -> None:
        assignment = self._membership.current
        if assignment and number in assignment.tasks.warming_up:
            log.info("standby %d has caught up, and asks to take over", number)
            self._membership.request_rebalance()

    def _count_failure(self, shard: ShardTask, error: Exception) -> None:
        """Gives up a shard that keeps failing here although the cluster answers."""
        assignment = self._membership.current
        if not assignment or isinstance(error, NoBrokerError | LoginError):
            return
        shard.failures += 1
        if shard.failures >= _FAILURES_TO_GIVE_UP and shard.number not in self._given_up_until:
            log.error(
                "shard %d has failed %d times in a row, so it is offered to the other workers",
                *(shard.number, shard.failures),
            )
            self._given_up_until[shard.number] = time.monotonic() + _GIVE_UP_SECONDS
            self._membership.request_rebalance()

    def _throttled(self, seconds: float) -> None:
        self._pipeline.limit.throttled(seconds)
        self._stats.throttled_seconds += seconds

    async def _stop_relay(self) -> None:
        await stop(*self._relaying)

    def _subscription(self, worker: str) -> Subscription:
        claims = {number: Claim(position=at) for number, at in self._folder.positions().items()}
        return Subscription(
            worker,
            self._subscribed,
            self._settings.standbys,
            self._assignment.tasks.inputs if self._assignment else {},
            claims | {number: shard.claim for number, shard in self._shards.items()},
            sorted(self._given_up_until),
            self._guard.to_share(self._inputs),
        )

    def _watched(self) -> dict[TopicPartition, TaskStats]:
        inputs = {at: own for at, own in self._inputs.items() if at.topic in self._subscribed}
        return inputs | {s.requests: s.stats for s in self._shards.values() if s.is_active}

    async def _maintain(self) -> None:
        while True:
            await asyncio.sleep(self._settings.client.metadata_max_age_ms / 1000)
            self._folder.ensure_present()
            self._folder.save_positions()
            for shard in list(self._shards.values()):
                await shard.measure_disk()
            for number, until in list(self._given_up_until.items()):
                if until < time.monotonic():
                    del self._given_up_until[number]
                    self._membership.request_rebalance()
            await self._on_cluster("checking the cluster", self._refresh_topics)

    async def _refresh_topics(self, cluster: Cluster) -> None:
        pipeline, settings = self._pipeline, self._settings
        pipeline.topics = topics = await find_topics(cluster, settings, pipeline.topics)
        known = {name: id for name, id in pipeline.input_ids.items() if name in topics.inputs}
        await check_not_recreated(cluster, settings, pipeline.internal_ids | known)
        pipeline.input_ids = known
        if new := topics.inputs.keys() - known.keys():
            await initialise_inputs(cluster, pipeline, None)
            log.info("now also reading %s", ", ".join(sorted(new)))
        if (counts := self._partition_counts()) != self._subscribed:
            self._subscribed = counts
            self._membership.request_rebalance()
        for shard in list(self._shards.values()):
            await shard.trim(cluster)

    def _partition_counts(self) -> dict[str, int]:
        return {name: topic.partitions for name, topic in self._pipeline.topics.inputs.items()}
