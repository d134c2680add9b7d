"""The Prometheus metrics that a worker and `serve` both have."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from stream_dedup.hosting.stats import Histogram, VerdictStats

PREFIX = "stream_dedup_"
_Family = type[CounterMetricFamily] | type[GaugeMetricFamily]
INDEX_METRICS: dict[str, tuple[_Family, str]] = {
    "originals": (GaugeMetricFamily, "Originals in the window."),
    "memory_bytes": (GaugeMetricFamily, "Memory that the index holds."),
    "future_times": (CounterMetricFamily, "Records over five minutes ahead of the wall clock."),
    "late_times": (CounterMetricFamily, "Records a window or more behind the watermark."),
    "crowded": (CounterMetricFamily, "Records for which a full bucket was skipped."),
}


def match_metrics(stats: VerdictStats) -> Iterator[Metric]:
    yield histogram("similarity", "Similarity of each duplicate.", stats.similarity)
    meaning = "Originals that reached the threshold, and that a guard kept."
    yield by_label(CounterMetricFamily, "look_alikes", meaning, "difference", stats.look_alikes)


def by_label(
    family: _Family, name: str, meaning: str, label: str, values: Mapping[str, int]
) -> Metric:
    metric = family(PREFIX + name, meaning, labels=[label])
    for key, value in values.items():
        metric.add_metric([key], value)
    return metric


def histogram(name: str, meaning: str, values: Histogram) -> Metric:
    bounds = [*(str(float(bound)) for bound in values.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(values.counts.tolist()), strict=True))
    return HistogramMetricFamily(PREFIX + name, meaning, buckets, values.sum)
