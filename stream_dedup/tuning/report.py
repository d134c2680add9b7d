"""A study as one HTML file, with pairs and clusters as examples."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from stream_dedup.declared import declarations
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.files.tally import counted
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import DIFFERENCES, shortened, text_of, verdict_diff
from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.study import Study
from stream_dedup.tuning.sweep import Outcome
from stream_dedup.tuning.trials import Trials, spelled
from stream_dedup.views import chart
from stream_dedup.views.chart import SIMILARITY_STEPS, Chart, Point
from stream_dedup.views.text import percent, similarity
from stream_dedup.views.view import View

_PAIRS_SHOWN = 3
_MOST_WORDS = 10_000
_CLUSTERS = 10


class Range(NamedTuple):
    """The records whose best match is from `low` to under `high`, or, if both are 1, is 1."""

    low: float
    high: float
    places: list[int]


def render_report(study: Study, sources: Sequence[str]) -> str:
    sample, options = study.sample, study.options
    best = best_matches(list(study.outcomes.values()))
    counts = [len(each.places) for each in ranges(best, SIMILARITY_STEPS)]
    title = "Similarity to the best match"
    return View("tuning/report.html", "tuning/report").render(
        study=study,
        sources=sources,
        flags=spelled(options, [n for n in declarations(options) if n != "threshold"], Options()),
        best=best,
        dropped_chart=_dropped_chart(study),
        histogram=chart.similarity_histogram(title, counts, options.threshold),
        score_chart=_score_chart,
        ranges=[each for each in ranges(best, list(study.outcomes)) if each.places][::-1],
        some_pairs=partial(_some_pairs, sample),
        meanings=DIFFERENCES,
        clusters=sorted(study.chosen.clusters.items(), key=lambda each: -len(each[1]))[:_CLUSTERS],
        shortened=shortened,
        loosest=lambda places: min(_dropped_at(study.chosen.verdicts[at]) for at in places),
        text_of=text_of,
    )


def _dropped_chart(study: Study) -> Chart:
    points = []
    for at, outcome in study.outcomes.items():
        share = len(outcome.dropped) / len(study.sample)
        points.append(Point(at, share, f"At {similarity(at)}: {percent(share)} dropped"))
    x = chart.similarity_axis("Threshold")
    y = chart.share_axis("Share of records", max(point.y for point in points))
    return Chart(x, y, {"Dropped": points}, threshold=study.options.threshold)


def _score_chart(trials: Trials, measure: str) -> Chart:
    lines: dict[str, list[Point]] = {}
    for trial in sorted(trials.by_shingle, key=attrgetter("options.shingle", "options.threshold")):
        options, value = trial.options, getattr(trial.overall, measure)
        place = f"Shingle {options.shingle} at {similarity(options.threshold)}"
        point = Point(options.threshold, value, f"{place}: {measure} {percent(value)}")
        size = counted(options.shingle, "word" if options.unit == "word" else "character")
        lines.setdefault(size, []).append(point)
    lowest = min(getattr(trial.overall, measure) for trial in trials.by_shingle)
    y = chart.share_axis(f"{measure.capitalize()} by shingle size", 1, min(lowest, 0.95))
    return Chart(chart.similarity_axis("Threshold"), y, lines)


def best_matches(outcomes: Sequence[Outcome]) -> Outcome:
    """Each record's verdict with the most similar original, at any threshold that drops it.

    The lowest threshold alone would hide close pairs behind a distant original of both.
    """
    by_record = zip(*(outcome.verdicts for outcome in outcomes), strict=True)
    return Outcome(outcomes[0].options, [max(each, key=_dropped_at) for each in by_record])


def _dropped_at(verdict: Verdict) -> float:
    """A duplicate's similarity, and otherwise zero."""
    return (verdict.duplicate_of and verdict.similarity) or 0


def ranges(best: Outcome, lows: Sequence[float]) -> Iterator[Range]:
    numbers = np.searchsorted(lows, list(map(_dropped_at, best.verdicts)), "right") - 1
    for number, (low, high) in enumerate(pairwise([*lows, 1.0])):
        yield Range(low, high, np.flatnonzero(numbers == number).tolist())


def _some_pairs(sample: Sample, outcome: Outcome, places: list[int]) -> Iterator[dict[str, object]]:
    """A few of these records, from the most similar to the least, each with another original."""
    verdicts = outcome.verdicts
    firsts = {int(verdicts[n].duplicate_of or verdicts[n].similar_to or 0): n for n in places[::-1]}
    ordered = sorted(firsts.items(), key=lambda pair: -(verdicts[pair[1]].similarity or 0))
    for at in np.linspace(0, len(ordered) - 1, min(len(ordered), _PAIRS_SHOWN)):
        earlier, later = ordered[round(at)]
        a, b = sample.documents[earlier], sample.documents[later]
        yield {
            "earlier": earlier,
            "later": later,
            "exact": outcome.options.sketcher().exact_similarity(a, b),
            "diff": verdict_diff(a, b, verdicts[later], _MOST_WORDS, outcome.options.text),
        }
