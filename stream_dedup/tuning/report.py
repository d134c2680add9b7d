"""A study as one HTML file, with pairs and clusters as examples."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from stream_dedup.declared import declarations
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.files.tally import counted
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import DIFFERENCES, Diff, shortened, tokens, verdict_diff
from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.study import Study
from stream_dedup.tuning.sweep import Outcome
from stream_dedup.tuning.trials import Trials, spelled
from stream_dedup.views.chart import (
    SIMILARITY_STEPS,
    Chart,
    Line,
    Point,
    share_axis,
    similarity_axis,
    similarity_histogram,
)
from stream_dedup.views.numbers import percent, similarity
from stream_dedup.views.view import View

_PAIRS_SHOWN = 3
_MOST_WORDS = 10_000
_CLUSTERS = 10
_IDS_PER_CLUSTER = 3
_EXCERPT_WORDS = 24


def render_report(study: Study, sources: Sequence[str]) -> str:
    sample, options = study.sample, study.options
    best = best_matches(list(study.outcomes.values()))
    dropped = {threshold: len(outcome.dropped) for threshold, outcome in study.outcomes.items()}
    return View("tuning/report.html", "tuning/report").render(
        study=study,
        sources=sources,
        flags=spelled(options, [n for n in declarations(options) if n != "threshold"], Options()),
        unmatched=len(sample) - best.empty_count - len(best.dropped),
        dropped_chart=_dropped_chart(dropped, len(sample), options.threshold),
        histogram=similarity_histogram(
            "Similarity to the best match", histogram(best), options.threshold
        ),
        score_chart=_score_chart,
        ranges=ranges(sample, best, list(study.outcomes)),
        some_pairs=some_pairs,
        meanings=DIFFERENCES,
        clusters=largest_clusters(sample, study.chosen),
        shortened=shortened,
    )


def _dropped_chart(dropped: dict[float, int], records: int, threshold: float) -> Chart:
    points = [
        Point(at, count / records, f"At {similarity(at)}: {percent(count / records)} dropped")
        for at, count in dropped.items()
    ]
    y = share_axis("Share of records", max(point.y for point in points))
    return Chart(similarity_axis("Threshold"), y, [Line("Dropped", points)], threshold=threshold)


def _score_chart(trials: Trials, measure: str) -> Chart:
    by_shingle: dict[str, list[Point]] = {}
    for trial in sorted(trials.by_shingle, key=attrgetter("options.shingle", "options.threshold")):
        options, value = trial.options, getattr(trial.overall, measure)
        place = f"Shingle {options.shingle} at {similarity(options.threshold)}"
        point = Point(options.threshold, value, f"{place}: {measure} {percent(value)}")
        size = counted(options.shingle, "word" if options.unit == "word" else "character")
        by_shingle.setdefault(size, []).append(point)
    lowest = min(getattr(trial.overall, measure) for trial in trials.by_shingle)
    y = share_axis(f"{measure.capitalize()} by shingle size", 1, min(lowest, 0.95))
    lines = [Line(size, points) for size, points in by_shingle.items()]
    return Chart(similarity_axis("Threshold"), y, lines)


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
    """Each record's verdict with the most similar original, at any threshold that drops it.

    The lowest threshold alone would hide close pairs behind a distant original of both.
    """
    by_record = zip(*(outcome.verdicts for outcome in outcomes), strict=True)
    return Outcome(outcomes[0].options, [max(each, key=_dropped_at) for each in by_record])


def _dropped_at(verdict: Verdict) -> float:
    """A duplicate's similarity, and otherwise zero."""
    return (verdict.duplicate_of and verdict.similarity) or 0


def histogram(best: Outcome) -> list[int]:
    return [len(places) for places in _by_range(best, SIMILARITY_STEPS)]


def ranges(sample: Sample, best: Outcome, thresholds: Sequence[float]) -> list[Range]:
    """From each threshold to the next, the most similar first."""
    found = []
    bounds = pairwise([*thresholds, 1.0])
    for (low, high), places in zip(bounds, _by_range(best, thresholds), strict=True):
        found.append(Range(low, high, len(places), some_pairs(sample, best, places)))
    return found[::-1]


def some_pairs(sample: Sample, outcome: Outcome, places: Sequence[int]) -> list[Pair]:
    """A few of these records, each beside the original that its verdict names."""
    sketcher, labels, pairs = outcome.options.sketcher(), sample.labels, []
    for estimate, original, place in _spread(outcome, places):
        a, b = sample.documents[original], sample.documents[place]
        pair = Pair(
            sample.ids[original],
            sample.ids[place],
            estimate,
            sketcher.exact_similarity(a, b),
            labels[original] == labels[place] != "" if labels else None,
            verdict_diff(a, b, outcome.verdicts[place], _MOST_WORDS, outcome.options.text),
        )
        pairs.append(pair)
    return pairs


def largest_clusters(sample: Sample, outcome: Outcome) -> list[ClusterExample]:
    originals, counts = np.unique(outcome.originals[outcome.dropped], return_counts=True)
    clusters = []
    for original in originals[np.argsort(-counts, kind="stable")[:_CLUSTERS]]:
        members = np.flatnonzero(outcome.originals == original).tolist()
        lowest = min(_dropped_at(outcome.verdicts[place]) for place in members)
        some_ids = [sample.ids[place] for place in members[:_IDS_PER_CLUSTER]]
        words = [t.spelling for t in islice(tokens(sample.documents[original]), _EXCERPT_WORDS + 1)]
        excerpt = shortened(words[:_EXCERPT_WORDS], _EXCERPT_WORDS).start.rstrip()
        excerpt += "…" * (len(words) > _EXCERPT_WORDS)
        clusters.append(
            ClusterExample(sample.ids[original], len(members) + 1, lowest, some_ids, excerpt)
        )
    return clusters


def _by_range(best: Outcome, lows: Sequence[float]) -> list[list[int]]:
    numbers = np.searchsorted(lows, list(map(_dropped_at, best.verdicts)), "right") - 1
    return [np.flatnonzero(numbers == number).tolist() for number in range(len(lows))]


def _spread(outcome: Outcome, places: Sequence[int]) -> list[tuple[float, int, int]]:
    """A similarity, an original and a place for a few records, each with another original.

    They are spread evenly from the most similar to the least.
    """
    firsts: dict[int, tuple[float, int, int]] = {}
    for place in places:
        verdict = outcome.verdicts[place]
        original = int(verdict.duplicate_of or verdict.similar_to or -1)
        firsts.setdefault(original, (verdict.similarity or 0, original, place))
    ordered = sorted(firsts.values(), key=lambda match: -match[0])
    chosen = np.linspace(0, len(ordered) - 1, min(len(ordered), _PAIRS_SHOWN))
    return [ordered[round(at)] for at in chosen]
