"""Each record's best match, and the pairs and clusters that a report shows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import Diff, shortened, word_diff
from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.sweep import Outcome
from stream_dedup.tuning.tokens import tokens
from stream_dedup.views.chart import SIMILARITY_STEPS

_PAIRS_SHOWN = 3
_MOST_WORDS = 10_000
_CLUSTERS = 10
_IDS_PER_CLUSTER = 3
_EXCERPT_WORDS = 24


class Pair(NamedTuple):
    original_id: str
    id: str
    estimate: float
    exact: float
    has_same_label: bool | None
    diff: Diff


@dataclass(frozen=True)
class Range:
    """`count` records have a best match from `low` to under `high`, or, if both are 1, of 1."""

    low: float
    high: float
    count: int
    pairs: list[Pair]


class ClusterExample(NamedTuple):
    original_id: str
    size: int
    lowest_similarity: float
    some_ids: list[str]
    excerpt: str


def best_matches(outcomes: Sequence[Outcome]) -> Outcome:
    """Each record's most similar original, at any of the thresholds.

    The lowest threshold alone would hide close pairs behind a distant original of both.
    """
    similarities = np.array([outcome.similarities for outcome in outcomes])
    best = similarities.argmax(axis=0), np.arange(similarities.shape[1])
    originals = np.array([outcome.originals for outcome in outcomes])
    return replace(outcomes[0], originals=originals[best], similarities=similarities[best])


def histogram(best: Outcome) -> list[int]:
    return [len(places) for places in _by_range(best, SIMILARITY_STEPS)]


def ranges(sample: Sample, best: Outcome, thresholds: Sequence[float]) -> list[Range]:
    """From each threshold to the next, the most similar first."""
    found = []
    bounds = pairwise([*thresholds, 1.0])
    for (low, high), places in zip(bounds, _by_range(best, thresholds), strict=True):
        found.append(Range(low, high, len(places), some_pairs(sample, best, places, best.options)))
    return found[::-1]


def some_pairs(
    sample: Sample, outcome: Outcome, places: NDArray[np.int64], reading: Options
) -> list[Pair]:
    """A few of these records, each beside its original. `reading` is for the diffs."""
    sketcher, labels, pairs = outcome.options.sketcher(), sample.labels, []
    for place in _spread(outcome, places):
        original = int(outcome.originals[place])
        a, b = sample.documents[original], sample.documents[place]
        pair = Pair(
            sample.ids[original],
            sample.ids[place],
            float(outcome.similarities[place]),
            sketcher.exact_similarity(a, b),
            labels[original] == labels[place] != "" if labels else None,
            word_diff(a, b, _MOST_WORDS, reading.text),
        )
        pairs.append(pair)
    return pairs


def largest_clusters(sample: Sample, outcome: Outcome) -> list[ClusterExample]:
    originals, counts = np.unique(outcome.originals[outcome.dropped], return_counts=True)
    clusters = []
    for original in originals[np.argsort(-counts, kind="stable")[:_CLUSTERS]]:
        members = np.flatnonzero(outcome.originals == original)
        lowest = float(outcome.similarities[members].min())
        some_ids = [sample.ids[place] for place in members[:_IDS_PER_CLUSTER]]
        words = [t.spelling for t in islice(tokens(sample.documents[original]), _EXCERPT_WORDS + 1)]
        excerpt = shortened(words[:_EXCERPT_WORDS], _EXCERPT_WORDS).start.rstrip()
        excerpt += "…" * (len(words) > _EXCERPT_WORDS)
        clusters.append(
            ClusterExample(sample.ids[original], len(members) + 1, lowest, some_ids, excerpt)
        )
    return clusters


def _by_range(best: Outcome, lows: Sequence[float]) -> list[NDArray[np.int64]]:
    numbers = np.searchsorted(lows, best.similarities, "right") - 1
    return [np.flatnonzero(numbers == number) for number in range(len(lows))]


def _spread(best: Outcome, places: NDArray[np.int64]) -> list[int]:
    """A few, evenly from the most similar to the least, each with another original."""
    _, firsts = np.unique(best.originals[places], return_index=True)
    ordered = sorted(places[firsts].tolist(), key=lambda place: -best.similarities[place])
    chosen = np.linspace(0, len(ordered) - 1, min(len(ordered), _PAIRS_SHOWN))
    return [ordered[round(at)] for at in chosen]
