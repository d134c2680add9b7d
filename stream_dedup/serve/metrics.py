"""The statistics of `serve`, as Prometheus metrics."""

from collections.abc import Callable, Iterator

from prometheus_client import Counter, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stream_dedup.hosting.metrics import INDEX_METRICS, PREFIX, by_label, match_metrics
from stream_dedup.hosting.stats import VerdictStats
from stream_dedup.serve.feed.follower import Follower
from stream_dedup.serve.judge import Judge

_SECONDS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)


class RequestMetrics(Collector):
    def __init__(self, reserved_bytes: Callable[[], int]) -> None:
        self._reserved_bytes = reserved_bytes
        self.requests = Counter(
            f"{PREFIX}requests", "Requests under /v1.", ["route", "code"], registry=None
        )
        self.request_seconds = Histogram(
            f"{PREFIX}request_seconds",
            "Time from a request's headers to its answer.",
            ["route"],
            registry=None,
            buckets=_SECONDS,
        )
        self.ids = Counter(
            f"{PREFIX}collapsed_ids", "Ids, as kept or suppressed.", ["outcome"], registry=None
        )

    def collect(self) -> Iterator[Metric]:
        yield _gauge("pending_bytes", "Size of pending requests.", self._reserved_bytes())
        for metric in self.requests, self.request_seconds, self.ids:
            yield from metric.collect()


class FeedMetrics(Collector):
    def __init__(self, requests: RequestMetrics, follower: Follower) -> None:
        self._requests, self._follower = requests, follower

    def collect(self) -> Iterator[Metric]:
        follower = self._follower
        yield _gauge("ready", "1 if /readyz answers 200.", not follower.not_ready)
        yield _gauge("feed_connected", "1 while the feed is being followed.", follower.connected)
        yield _gauge("feed_lag", "Offsets left to read, as last measured.", follower.lag)
        stalled = follower.stalled_seconds
        yield _gauge("stalled_seconds", "Time without progress while work is waiting.", stalled)
        yield _gauge("feed_disk_bytes", "The state's size on disk.", follower.store.disk_bytes())
        yield CounterMetricFamily(
            f"{PREFIX}feed_rebuilds", "Times the state was erased as stale.", follower.rebuilds
        )
        events = follower.events
        yield by_label(CounterMetricFamily, "feed_events", "Records read.", "status", events)
        yield from self._requests.collect()


class JudgingMetrics(Collector):
    """Where a worker has the same metric, it has the same name."""

    def __init__(self, requests: RequestMetrics, judge: Judge, stats: VerdictStats) -> None:
        self._requests, self._judge, self._stats = requests, judge, stats

    def collect(self) -> Iterator[Metric]:
        judge, stats, counter = self._judge, self._stats, CounterMetricFamily
        yield _gauge("ready", "1 if /readyz answers 200.", not judge.why_not_ready())
        yield by_label(counter, "records", "Documents added.", "status", stats.records)
        yield from match_metrics(stats)
        yield counter(f"{PREFIX}commits", "Batches of requests committed.", judge.commits)
        for name, (family, meaning) in INDEX_METRICS.items():
            yield family(f"{PREFIX}index_{name}", meaning, getattr(judge.index_stats, name))
        yield _gauge("index_disk_bytes", "The state's size on disk.", judge.disk_bytes())
        yield from self._requests.collect()


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(PREFIX + name, meaning, value)
