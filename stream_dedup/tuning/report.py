"""A study as one HTML file."""

from collections.abc import Sequence
from dataclasses import fields
from operator import attrgetter

from stream_dedup.files.tally import counted
from stream_dedup.records.options import Options
from stream_dedup.tuning import examples
from stream_dedup.tuning.diff import shortened
from stream_dedup.tuning.study import Study
from stream_dedup.tuning.trials import Trials, spelled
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
        flags=spelled(
            options, [f.name for f in fields(options) if f.name != "threshold"], Options()
        ),
        dropped=dropped,
        empty=empty,
        unmatched=len(sample) - empty - len(best.dropped),
        dropped_chart=_dropped_chart(dropped, len(sample), options.threshold),
        histogram=similarity_histogram(
            "Similarity to the best match", examples.histogram(best), options.threshold
        ),
        score_chart=_score_chart,
        ranges=examples.ranges(sample, best, list(study.outcomes)),
        some_pairs=examples.some_pairs,
        clusters=examples.largest_clusters(sample, study.chosen),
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
