"""A worker's live statistics, for metrics and views. They change only on the event loop."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from stream_dedup.dedup.engine import Stats
from stream_dedup.hosting.metrics import Histogram, Match, VerdictStats
from stream_dedup.kafka.client.settings import KnownCluster
from stream_dedup.records.options import Options

STAGES = ("sketch", "match")
DELAY_BOUNDS = (0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 5, 10, 30, 60, 300, 1800, 7200, 86400)
STALL_SECONDS = 10


def skew(sizes: Sequence[int]) -> float:
    """How many times the mean the largest shard holds."""
    return round(max(sizes) * len(sizes) / sum(sizes), 3) if any(sizes) else 1.0


@dataclass
class OutputSummary:
    """What one transaction wrote. It counts only once that is committed."""

    statuses: Counter[str] = field(default_factory=Counter)
    matches: list[Match] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)
    timestamps: list[int] = field(default_factory=list)
    first_reject: str = ""


@dataclass
class TaskStats:
    """One input partition, shard or standby. Lags are in offsets, and an input has no `index`."""

    state: Literal["starting", "restoring", "running"] = "starting"
    lag: int = 0
    restore_lag: int = 0
    index: Stats | None = None
    disk_bytes: int = 0
    cpu_seconds: float = 0
    advanced_at: float = field(default_factory=time.monotonic)
    """When it last committed or restored something, or was seen to have nothing to do."""

    @property
    def is_keeping_up(self) -> bool:
        return self.state == "running" and time.monotonic() - self.advanced_at <= STALL_SECONDS


@dataclass
class WorkerStats(VerdictStats):
    """Counts are of this worker's own work since it started.

    `tasks` has each input partition under the stage "sketch", and each active shard under "match".
    `standbys` has the other copies of shards, which do not count towards readiness.
    """

    options: Options | None = None
    """Those in force, once the pipeline has been read."""
    cluster: KnownCluster = field(default_factory=KnownCluster)
    assigned: bool = False
    tasks: dict[tuple[str, int | str], TaskStats] = field(default_factory=dict)
    standbys: dict[int, TaskStats] = field(default_factory=dict)
    relay_advanced_at: float = field(default_factory=time.monotonic)
    retries: Counter[str] = field(
        default_factory=lambda: Counter(dict.fromkeys((*STAGES, "standby"), 0))
    )
    skipped_offsets: int = 0
    truncated_offsets: int = 0
    rebuilds: int = 0
    throttled_seconds: float = 0
    delay: Histogram = field(default_factory=lambda: Histogram(DELAY_BOUNDS))

    def add(self, written: OutputSummary) -> None:
        self.count(written.statuses, written.matches, written.differences)
        if written.timestamps:
            self.delay.add(np.maximum(time.time() - np.array(written.timestamps) / 1000, 0))

    def skew(self) -> float:
        """Of the shards and standbys on this worker."""
        copies = [*self.tasks.values(), *self.standbys.values()]
        return skew([each.index.originals for each in copies if each.index])

    def stalled_seconds(self) -> float:
        """The longest time for which the relay or a shard has neither advanced nor been idle."""
        shards = [task.advanced_at for (stage, _), task in self.tasks.items() if stage == "match"]
        return time.monotonic() - min([self.relay_advanced_at, *shards])

    def why_not_ready(self) -> str | None:
        if not self.cluster.is_reachable:
            return "waiting for the broker"
        if not self.assigned:
            return "joining the group"
        for (stage, partition), task in sorted(self.tasks.items()):
            if task.state != "running":
                return f"{stage} task {partition} is {task.state}"
        if (seconds := self.stalled_seconds()) > STALL_SECONDS:
            return f"no progress for {seconds:.0f} s"
        return None
