"""/healthz, /readyz and /metrics, and the metrics that a worker and `serve` both have."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from aiohttp import web
from prometheus_client import PROCESS_COLLECTOR, CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from stream_dedup.hosting.stats import Histogram, VerdictStats

PREFIX = "stream_dedup_"
INDEX_METRICS = {
    "originals": "Originals in the window.",
    "memory_bytes": "Memory that the index holds.",
    "future_times_total": "Records over five minutes ahead of the wall clock.",
    "late_times_total": "Records a window or more behind the watermark.",
    "crowded_total": "Records for which a full bucket was skipped.",
}
"""Each is a member of an index's `Stats`, apart from its suffix."""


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
