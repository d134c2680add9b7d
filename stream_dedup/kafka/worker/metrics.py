"""A worker's statistics, as Prometheus metrics."""

from collections.abc import Callable, Iterator

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from stream_dedup.hosting.metrics import INDEX_METRICS, PREFIX, by_label, histogram, match_metrics
from stream_dedup.kafka.worker.stats import TaskStats, WorkerStats

_STANDBY_METRICS: dict[str, tuple[str, Callable[[TaskStats], int]]] = {
    "ready": ("1 if it has caught up.", lambda task: task.is_keeping_up),
    "lag": ("Changelog offsets left to replay.", lambda task: task.restore_lag),
    "memory_bytes": ("Memory in use.", lambda task: task.index.memory_bytes if task.index else 0),
    "disk_bytes": ("The standby's size on disk.", lambda task: task.disk_bytes),
}


class WorkerMetrics(Collector):
    def __init__(self, stats: WorkerStats) -> None:
        self._stats = stats

    def collect(self) -> Iterator[Metric]:
        yield from self._totals()
        yield from self._tasks()
        yield from self._standbys()

    def _totals(self) -> Iterator[Metric]:
        stats, counter = self._stats, CounterMetricFamily
        ready = not stats.why_not_ready()
        yield GaugeMetricFamily(f"{PREFIX}ready", "1 if /readyz answers 200.", ready)
        stalled, meaning = stats.stalled_seconds(), "Time without progress while work is waiting."
        yield GaugeMetricFamily(f"{PREFIX}stalled_seconds", meaning, stalled)
        yield by_label(
            counter, "records", "Records, by committed outcome.", "status", stats.records
        )
        rejects = stats.records["rejected"]
        yield counter(f"{PREFIX}rejects", "Records sent to the rejects topic.", rejects)
        yield by_label(
            counter, "transaction_retries", "Restarts of a task.", "stage", stats.retries
        )
        skipped = stats.skipped_offsets
        yield counter(f"{PREFIX}skipped_offsets", "Input that retention deleted unread.", skipped)
        truncated = stats.truncated_offsets
        yield counter(f"{PREFIX}truncated_offsets", "Input lost by log truncation.", truncated)
        yield counter(f"{PREFIX}rebuilds", "Indexes erased as stale or damaged.", stats.rebuilds)
        seconds = stats.throttled_seconds
        yield counter(f"{PREFIX}throttled_seconds", "Time spent waiting on quotas.", seconds)
        yield from match_metrics(stats)
        yield histogram("delay_seconds", "Time from timestamp to commit.", stats.delay)

    def _tasks(self) -> Iterator[Metric]:
        tasks = sorted(self._stats.tasks.items())
        labels = ["stage", "partition"]
        lag = GaugeMetricFamily(f"{PREFIX}lag", "Offsets that a task has left.", labels=labels)
        for (stage, partition), task in tasks:
            lag.add_metric([stage, str(partition)], task.lag)
        yield lag
        shards = {str(number): task for (stage, number), task in tasks if stage == "match"}
        left = {shard: task.restore_lag for shard, task in shards.items()}
        yield by_label(
            GaugeMetricFamily, "restore_lag", "Changelog offsets to restore.", "shard", left
        )
        sizes = {shard: task.disk_bytes for shard, task in shards.items()}
        yield by_label(GaugeMetricFamily, "index_disk_bytes", "The index's size.", "shard", sizes)
        for name, (family, meaning) in INDEX_METRICS.items():
            values = {n: getattr(task.index, name) for n, task in shards.items() if task.index}
            yield by_label(family, f"index_{name}", meaning, "shard", values)

    def _standbys(self) -> Iterator[Metric]:
        for name, (meaning, value) in _STANDBY_METRICS.items():
            values = {str(number): value(task) for number, task in self._stats.standbys.items()}
            yield by_label(GaugeMetricFamily, f"standby_{name}", meaning, "shard", values)
