"""A worker's health, metrics and status page."""

from collections.abc import Callable, Iterator

from aiohttp import web
from prometheus_client.core import Metric

from stream_dedup.hosting.metrics import (
    INDEX_METRICS,
    health_routes,
    histogram,
    metric,
    status_route,
    verdict_metrics,
)
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.stats import STAGES, TaskStats, WorkerStats

_STANDBY_METRICS: dict[str, tuple[str, Callable[[TaskStats], int]]] = {
    "ready": ("1 if it has caught up.", lambda task: task.is_keeping_up),
    "lag": ("Changelog offsets left to replay.", lambda task: task.restore_lag),
    "memory_bytes": ("Memory in use.", lambda task: task.index.memory_bytes if task.index else 0),
    "disk_bytes": ("The standby's size on disk.", lambda task: task.disk_bytes),
}


def worker_routes(
    stats: WorkerStats, settings: WorkerSettings, *, hides_ids: bool
) -> list[web.RouteDef]:
    def values() -> dict[str, object]:
        # Named one by one: the other settings hold secrets.
        return {
            "name": settings.name,
            "input": settings.input_label,
            "output": settings.output,
            "shards": settings.shards,
            "options": stats.options or settings.options,
            "tasks": {stage: _tasks(stats, stage) for stage in STAGES},
            "problem": stats.why_not_ready(),
        }

    return [
        status_route("kafka/worker/status.html", stats, values, hides_ids=hides_ids),
        *health_routes(stats.why_not_ready, lambda: [*_totals(stats), *_by_task(stats)]),
    ]


def _tasks(stats: WorkerStats, stage: str) -> dict[int | str, TaskStats]:
    return {name: task for (of, name), task in sorted(stats.tasks.items()) if of == stage}


def _totals(stats: WorkerStats) -> Iterator[Metric]:
    yield from verdict_metrics(stats)
    stalled, rejects = stats.stalled_seconds(), stats.records["rejected"]
    yield metric("stalled_seconds", "Time without progress while work is waiting.", stalled)
    yield metric("rejects_total", "Records sent to the rejects topic.", rejects)
    yield metric("transaction_retries_total", "Restarts of a task.", stats.retries, "stage")
    skipped, truncated = stats.skipped_offsets, stats.truncated_offsets
    yield metric("skipped_offsets_total", "Input that retention deleted unread.", skipped)
    yield metric("truncated_offsets_total", "Input lost by log truncation.", truncated)
    yield metric("rebuilds_total", "Indexes erased as stale or damaged.", stats.rebuilds)
    yield metric("throttled_seconds_total", "Time spent on quotas.", stats.throttled_seconds)
    yield metric("shard_skew", "The fullest shard here over the mean.", stats.skew())
    yield histogram("delay_seconds", "Time from timestamp to commit.", stats.delay)


def _by_task(stats: WorkerStats) -> Iterator[Metric]:
    lags = {key: task.lag for key, task in stats.tasks.items()}
    yield metric("lag", "Offsets that a task has left.", lags, "stage", "partition")
    shards = _tasks(stats, "match").items()
    left = {number: task.restore_lag for number, task in shards}
    yield metric("restore_lag", "Changelog offsets to restore.", left, "shard")
    sizes = {number: task.disk_bytes for number, task in shards}
    yield metric("index_disk_bytes", "The index's size.", sizes, "shard")
    used = {number: task.cpu_seconds for number, task in shards}
    yield metric("index_cpu_seconds_total", "CPU time of judging and storing.", used, "shard")
    for name, meaning in INDEX_METRICS.items():
        member = name.removesuffix("_total")
        values = {number: getattr(task.index, member) for number, task in shards if task.index}
        yield metric(f"index_{name}", meaning, values, "shard")
    for name, (meaning, value) in _STANDBY_METRICS.items():
        values = {number: value(task) for number, task in stats.standbys.items()}
        yield metric(f"standby_{name}", meaning, values, "shard")
