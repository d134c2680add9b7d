"""Measures lag and progress from the group's committed offsets, as an outside observer would.

It does not ask the tasks, because a task that is blocked no longer knows how far behind it is.
"""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from aiokafka import TopicPartition

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.worker.offset_guard import OffsetGuard
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.stats import TaskStats, WorkerStats

_POLL_SECONDS, _LONGEST_POLL_SECONDS = 2, 5


@dataclass
class LagMonitor:
    """Sets `lag` of the partitions that `watched` returns, and the times of last progress.

    The relay counts as one task, since it holds back a partition that is ahead of the others.
    """

    settings: WorkerSettings
    stats: WorkerStats
    watched: Callable[[], Mapping[TopicPartition, TaskStats]]
    guard: OffsetGuard
    _committed: Offsets = field(default_factory=dict, init=False)

    async def run(self, cluster: Cluster) -> None:
        """Polls until an error. While it cannot, the time since the last progress grows."""
        while True:
            # A poll that cannot end, as for a deleted topic, must not hold up the next.
            with suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_POLL_SECONDS):
                    await self.guard.poll(cluster)
                    await self._poll(cluster)
            await asyncio.sleep(min(_POLL_SECONDS, cluster.client.metadata_max_age_ms / 1000))

    async def _poll(self, cluster: Cluster) -> None:
        tasks, now = self.watched(), time.monotonic()
        found = await admin.committed(cluster, self.settings.name, tasks, stable=False)
        ends = await admin.end_offsets(cluster, tasks, stable=False)
        positions = {at: found[at].offset if at in found else 0 for at in tasks}
        moved = {
            at for at, offset in positions.items() if self._committed.get(at, offset) != offset
        }
        waiting = {at for at in tasks if positions[at] < ends[at]}
        self._committed = dict(positions)
        # Deleted records are no backlog, and those behind an open transaction are not readable.
        firsts = await admin.first_offsets(cluster, waiting - moved)
        for at, stable_end in (await admin.end_offsets(cluster, firsts)).items():
            positions[at] = max(positions[at], firsts[at])
            if positions[at] >= stable_end:
                waiting.remove(at)
        inputs = {at for at in tasks if at.topic != self.settings.requests}
        if inputs & moved or not inputs & waiting:
            self.stats.relay_advanced_at = now
        for at, task in tasks.items():
            task.lag = max(ends[at] - positions[at], 0)
            if at in moved or at not in waiting:
                task.advanced_at = max(task.advanced_at, now)
