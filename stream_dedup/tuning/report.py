"""A study as one HTML page."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from operator import attrgetter

from stream_dedup.files.tally import counted
from stream_dedup.records.options import Options
from stream_dedup.tuning import examples
from stream_dedup.tuning.diff import shortened
from stream_dedup.tuning.scoring import Score
from stream_dedup.tuning.study import Study
from stream_dedup.views.chart import (
    Chart,
    Line,
    Point,
    share_axis,
    similarity_axis,
    similarity_histogram,
)
from stream_dedup.views.numbers import percent, similarity
from stream_dedup.views.view import View


def render_report(study: Study, sources: Sequence[str]) -> str:
    sample, options = study.sample, study.options
    best = examples.best_matches(list(study.outcomes.values()))
    dropped = {threshold: len(outcome.dropped) for threshold, outcome in study.outcomes.items()}
    empty = int(best.is_empty.sum())
    return View("stream_dedup.tuning", "report").render(
        study=study,
        sources=sources,
        flags=_flags(options),
        dropped=dropped,
        empty=empty,
        unmatched=len(sample) - empty - len(best.dropped),
        dropped_chart=_dropped_chart(dropped, len(sample), options.threshold),
        histogram=similarity_histogram(
            "Similarity to the best match", examples.histogram(best), options.threshold
        ),
        score_chart=partial(_score_chart, study.scores),
        ranges=examples.ranges(sample, best, list(study.outcomes), options.sketcher()),
        clusters=examples.largest_clusters(sample, study.chosen),
        shortened=shortened,
    )


def _flags(options: Options) -> list[str]:
    """The options that differ from the defaults, but for the threshold."""
    flags = []
    for field in fields(options):
        value, flag = getattr(options, field.name), "--" + field.name.replace("_", "-")
        if value != field.default and field.name != "threshold":
            values = value if isinstance(value, tuple) else [value]
            flags += [flag if each is True else f"{flag} {each}" for each in values]
    return flags


def _dropped_chart(dropped: dict[float, int], records: int, threshold: float) -> Chart:
    points = [
        Point(at, count / records, f"At {similarity(at)}: {percent(count / records)} dropped")
        for at, count in dropped.items()
    ]
    y = share_axis("Share of records", max(point.y for point in points))
    return Chart(similarity_axis("Threshold"), y, [Line("Dropped", points)], threshold=threshold)


def _score_chart(scores: Sequence[Score], measure: str) -> Chart:
    by_shingle: dict[int, list[Point]] = {}
    for score in sorted(scores, key=attrgetter("shingle", "threshold")):
        value = getattr(score, measure)
        place = f"Shingle {score.shingle} at {similarity(score.threshold)}"
        point = Point(score.threshold, value, f"{place}: {measure} {percent(value)}")
        by_shingle.setdefault(score.shingle, []).append(point)
    lowest = min(getattr(score, measure) for score in scores)
    y = share_axis(f"{measure.capitalize()} by shingle size", 1, min(lowest, 0.95))
    lines = [Line(counted(shingle, "word"), points) for shingle, points in by_shingle.items()]
    return Chart(similarity_axis("Threshold"), y, lines)
