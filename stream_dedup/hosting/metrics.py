"""What a worker and `serve` both show of themselves: counts, health, metrics and a status page."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from aiohttp import web
from prometheus_client import PROCESS_COLLECTOR, CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from stream_dedup.sketch.parts import DIFFERENCES
from stream_dedup.views import chart
from stream_dedup.views.chart import SIMILARITY_STEPS, Axis, Chart, Point
from stream_dedup.views.view import View

STATUSES = ("original", "duplicate", "empty", "tombstone", "rejected")
SIMILARITY_BOUNDS = (*(percent / 100 for percent in range(30, 100, 5)), 0.9999, 1.0)
RECENT_MATCHES = 50
RECENT_SECONDS = 300

PREFIX = "stream_dedup_"
INDEX_METRICS = {
    "originals": "Originals in the window.",
    "memory_bytes": "Memory that the index holds.",
    "future_times_total": "Records over five minutes ahead of the wall clock.",
    "late_times_total": "Records a window or more behind the watermark.",
    "crowded_total": "Records for which a full bucket was skipped.",
}
"""Each is a member of an index's `Stats`, apart from its suffix."""

_RATE_SECONDS = 10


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
    """What a worker or `serve` has committed since it started. It changes on the event loop."""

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


def health_routes(
    why_not_ready: Callable[[], str | None], metrics: Callable[[], Iterable[Metric]]
) -> list[web.RouteDef]:
    """A service is healthy while it answers: restarting it would not bring a broker back."""

    class Collector:
        def collect(self) -> list[Metric]:
            ready = metric("ready", "1 if /readyz answers 200.", not why_not_ready())
            return [ready, *metrics(), *PROCESS_COLLECTOR.collect()]

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(_: web.Request) -> web.Response:
        reason = why_not_ready()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    registry = CollectorRegistry()
    registry.register(Collector())
    return [
        web.get("/healthz", health),
        web.get("/readyz", readiness),
        web.get("/metrics", make_aiohttp_handler(registry)),
    ]


def metric(name: str, meaning: str, value: float | Mapping[Any, float], *labels: str) -> Metric:
    """A counter if the name ends in _total, else a gauge. With labels, `value` is by theirs."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(PREFIX + name, meaning, labels=labels)
    for key, each in value.items() if isinstance(value, Mapping) else [((), value)]:
        family.add_metric([*map(str, key if isinstance(key, tuple) else [key])], each)
    return family


def histogram(name: str, meaning: str, values: Histogram) -> Metric:
    bounds = [*(str(float(bound)) for bound in values.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(values.counts.tolist()), strict=True))
    return HistogramMetricFamily(PREFIX + name, meaning, buckets, values.sum)


def verdict_metrics(stats: VerdictStats) -> Iterator[Metric]:
    yield metric("records_total", "Records, by committed outcome.", stats.records, "status")
    yield histogram("similarity", "Similarity of each duplicate.", stats.similarity)
    meaning = "Originals that reached the threshold, and that a guard kept."
    yield metric("look_alikes_total", meaning, stats.look_alikes, "difference")


def status_route(
    template: str, stats: VerdictStats, values: Callable[[], dict[str, Any]], *, hides_ids: bool
) -> web.RouteDef:
    """The template extends status.html, for which `values` has `name`, `problem` and `options`."""
    view = View(template, "hosting/status", fetches_itself=True)
    headers = {
        "Content-Security-Policy": f"{view.policy}; frame-ancestors 'none'",
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
    }

    async def status(_: web.Request) -> web.Response:
        now, own = time.time(), values()
        threshold = own["options"].threshold
        rates = recent_rates(stats, now)
        counts = [stats.by_twentieth[round(20 * step)] for step in SIMILARITY_STEPS]
        text = view.render(
            stats=stats,
            hides_ids=hides_ids,
            uptime=timedelta(seconds=max(0, int(now - stats.started))),
            rate=sum(rates[0].values()),
            rate_seconds=_RATE_SECONDS,
            rate_chart=_rate_chart(rates),
            histogram=chart.similarity_histogram("Similarity to the original", counts, threshold),
            clock=lambda seconds: f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}",
            **own,
        )
        return web.Response(text=text, content_type="text/html", headers=headers)

    return web.get("/", status)


def recent_rates(stats: VerdictStats, now: float) -> list[dict[str, float]]:
    """Records a second by status, in each period since the start, the latest first.

    The present second is left out, since it is not over.
    """
    seconds = min(max(1, int(now) - int(stats.started)), RECENT_SECONDS)
    periods = {start: Counter[str]() for start in range(0, seconds, _RATE_SECONDS)}
    for second, statuses in stats.by_second:
        if 0 <= (age := int(now) - 1 - second) < seconds:
            periods[age - age % _RATE_SECONDS].update(statuses)
    return [
        {status: count / min(_RATE_SECONDS, seconds - start) for status, count in counts.items()}
        for start, counts in periods.items()
    ]


def _rate_chart(rates: list[dict[str, float]]) -> Chart:
    series = {
        "All records": [sum(period.values()) for period in rates],
        "Duplicates": [period.get("duplicate", 0) for period in rates],
    }
    lines = {}
    for name, values in series.items():
        ages = zip(range(0, RECENT_SECONDS, _RATE_SECONDS), values, strict=False)
        lines[name] = [Point(-age, at, f"{name}, {age} s ago: {at:,.1f}/s") for age, at in ages]
    ticks = {-float(age): str(age // 60 or "now") for age in range(0, RECENT_SECONDS + 1, 60)}
    x = Axis("Minutes ago", -RECENT_SECONDS, 0, ticks)
    return Chart(x, chart.count_axis("Records a second", max(series["All records"])), lines)
