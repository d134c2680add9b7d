"""Counts of verdicts, for metrics and the status page. They change only on the event loop."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stream_dedup.sketch.parts import DIFFERENCES

STATUSES = ("original", "duplicate", "empty", "tombstone", "rejected")
SIMILARITY_BOUNDS = (*(percent / 100 for percent in range(30, 100, 5)), 0.9999, 1.0)
RECENT_MATCHES = 50
RECENT_SECONDS = 300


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
