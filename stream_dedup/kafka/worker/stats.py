"""A worker's live statistics, for metrics and views. They change only on the event loop."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from stream_dedup.dedup.engine import Stats
from stream_dedup.records.options import Options
from stream_dedup.sketch.parts import DIFFERENCES

STATUSES = ("original", "duplicate", "empty", "tombstone", "rejected")
STAGES = ("sketch", "match")
SIMILARITY_BOUNDS = (*(percent / 100 for percent in range(30, 100, 5)), 0.9999, 1.0)
DELAY_BOUNDS = (0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 5, 10, 30, 60, 300, 1800, 7200, 86400)
RECENT_MATCHES = 50
RECENT_SECONDS = 300
STALL_SECONDS = 10


class Match(NamedTuple):
    id: str
    duplicate_of: str
    similarity: float
    time: float  # when it was judged, in seconds since the epoch


class Histogram:
    """`counts[i]` values were over `bounds[i - 1]` and at most `bounds[i]`; the last is open."""

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds
        self.counts = np.zeros(len(bounds) + 1, np.int64)
        self.sum = 0.0

    def add(self, values: Sequence[float] | np.ndarray) -> None:
        self.counts += np.bincount(np.searchsorted(self.bounds, values), minlength=len(self.counts))
        self.sum += float(np.sum(values))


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
    advanced_at: float = field(default_factory=time.monotonic)
    """When it last committed or restored something, or was seen to have nothing to do."""

    @property
    def is_keeping_up(self) -> bool:
        return self.state == "running" and time.monotonic() - self.advanced_at <= STALL_SECONDS


@dataclass
class VerdictStats:
    """What a worker or `serve` has committed since it started."""

    started: float = field(default_factory=time.time)
    records: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(STATUSES, 0)))
    look_alikes: Counter[str] = field(
        default_factory=lambda: Counter(dict.fromkeys(DIFFERENCES, 0))
    )
    """The originals that a guard kept, by difference."""
    similarity: Histogram = field(default_factory=lambda: Histogram(SIMILARITY_BOUNDS))
    by_twentieth: Counter[int] = field(default_factory=Counter)
    """Matches by similarity. Unlike a metric's buckets, a bar includes its lower bound."""
    recent_matches: deque[Match] = field(default_factory=lambda: deque(maxlen=RECENT_MATCHES))
    by_second: deque[tuple[int, Counter[str]]] = field(
        default_factory=lambda: deque(maxlen=RECENT_SECONDS + 10)
    )
    """Records by status, for the latest seconds since the epoch in which any were committed."""

    def count(
        self, statuses: Counter[str], matches: list[Match], differences: Sequence[str] = ()
    ) -> None:
        self.records.update(statuses)
        self.look_alikes.update(differences)
        second = int(time.time())
        if not self.by_second or self.by_second[-1][0] != second:
            self.by_second.append((second, Counter()))
        self.by_second[-1][1].update(statuses)
        if matches:
            self.similarity.add([match.similarity for match in matches])
            self.by_twentieth.update(int(20 * match.similarity + 1e-9) for match in matches)
            self.recent_matches.extend(matches)


@dataclass
class WorkerStats(VerdictStats):
    """Counts are of this worker's own work since it started.

    `tasks` has each input partition under the stage "sketch", and each active shard under "match".
    `standbys` has the other copies of shards, which do not count towards readiness.
    """

    options: Options | None = None
    """Those in force, once the pipeline has been read."""
    connected: bool = False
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

    def stalled_seconds(self) -> float:
        """The longest time for which the relay or a shard has neither advanced nor been idle."""
        shards = [task.advanced_at for (stage, _), task in self.tasks.items() if stage == "match"]
        return time.monotonic() - min([self.relay_advanced_at, *shards])

    def why_not_ready(self) -> str | None:
        if not self.connected:
            return "waiting for the broker"
        if not self.assigned:
            return "joining the group"
        for (stage, partition), task in sorted(self.tasks.items()):
            if task.state != "running":
                return f"{stage} task {partition} is {task.state}"
        if (seconds := self.stalled_seconds()) > STALL_SECONDS:
            return f"no progress for {seconds:.0f} s"
        return None
