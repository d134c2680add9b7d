"""Everything that is found out about a sample: in a few lines, and as one HTML file."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import attrgetter
from statistics import median_low
from typing import NamedTuple

import numpy as np

from stream_dedup.declared import declarations
from stream_dedup.dedup.options import PRESETS
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import InputError
from stream_dedup.features.document import Page
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import (
    DIFFERENCES,
    LINK,
    MENTION,
    count_words,
    shortened,
    text_of,
    verdict_diff,
)
from stream_dedup.tuning.sample import Outcome, Sample, run_once, sweep, thresholds_for
from stream_dedup.tuning.trials import Trials, Truth, spelled
from stream_dedup.units import counted
from stream_dedup.views import chart
from stream_dedup.views.chart import SIMILARITY_STEPS, Chart, Point
from stream_dedup.views.view import View, percent, similarity

# With fewer words than this for each word of a shingle, one changed word costs over 0.12.
_WORDS_PER_SHINGLE_WORD = 16
_SHORT_WORDS = 50
_MOST_TEXTS = 2000  # that are read to suggest a preset
_NUMBER = re.compile(r"\w*\d\w*")
_CODE = re.compile(r"[;{}]\s*$|^\s*(?:def|class|import|return)\b|\w = |\w\(.*\)", re.MULTILINE)

_PAIRS_SHOWN = 3
_MOST_WORDS = 10_000
_CLUSTERS = 10


class Study:
    """`outcomes` are those of the given options, by threshold. `trials` need labels.

    `on_run` is called as runs of the filter finish.
    """

    def __init__(self, sample: Sample, options: Options, on_run: Callable[[], None]) -> None:
        self.sample, self.options = sample, options
        self.outcomes: dict[float, Outcome] = {}
        for outcome in sweep(sample, options, thresholds_for(options)):
            if outcome.empty_count == len(sample):
                raise InputError("no record has any words, so there is nothing to report")
            self.outcomes[outcome.options.threshold] = outcome
            on_run()
        self.chosen = self.unguarded = chosen = self.outcomes[options.threshold]
        if chosen.look_alikes:
            self.unguarded = run_once(sample, replace(options, require=()))
        self.spared = len(np.setdiff1d(self.unguarded.dropped, chosen.dropped))
        self.contained = [at for at, verdict in enumerate(chosen.verdicts) if verdict.contained]
        self.cautions, self.trials = list(cautions(sample, options)), None
        if sample.labels and (truth := Truth(sample, chosen)).copies:
            self.trials = Trials(sample, options, self.outcomes.values(), truth, on_run)
            if not self.trials.has_held_out:
                self.cautions.append("Only one label repeats, so none is held out for scoring.")
        elif sample.labels:
            self.cautions.append("No two records have the same label, so nothing is scored.")

    def summary(self) -> Iterator[str]:
        sample, dropped = self.sample, len(self.chosen.dropped)
        yield (
            f"--threshold {similarity(self.options.threshold)} drops {dropped:,} of "
            f"{'' if sample.is_all else 'the first '}{counted(len(sample), 'record')} "
            f"({percent(dropped / len(sample))})"
            + (f"; {sample.rejected:,} rejected" if sample.rejected else "")
        )
        if contained := self.contained:
            yield f"--contained {self.options.contained:g} causes {len(contained):,} of the drops"
        if look_alikes := self.chosen.look_alikes:
            kinds = ", ".join(f"{name} {len(places):,}" for name, places in look_alikes.items())
            yield f"A guard keeps {counted(self.chosen.look_alike_count, 'look-alike')} ({kinds})"
            yield (
                f"--require none drops {len(self.unguarded.dropped):,}, "
                f"including {self.spared:,} that the guard keeps"
            )
        if self.trials:
            where = " on the held-out half" if self.trials.has_held_out else ""
            for name, trial in self.trials.recommended.items():
                score = trial.held_out
                yield (
                    f"{name}: {trial.flags} (precision {percent(score.precision)}, "
                    f"recall {percent(score.recall)}, F1 {percent(score.f1)}{where})"
                )


def cautions(sample: Sample, options: Options) -> Iterator[str]:
    """What would make a report mislead."""
    if not options.features_field:
        yield from _fitting_preset(sample, options)
        yield from _short_texts(sample, options)
    if unlabelled := sample.labels.count(""):
        yield f"{counted(unlabelled, 'record')} without a label: dropping one counts as an error."


def _fitting_preset(sample: Sample, options: Options) -> Iterator[str]:
    """One that the sample plainly fits, unless the options already read texts as it does."""
    documents = sample.documents[:: 1 + len(sample) // _MOST_TEXTS]
    texts = [text for each in documents if (text := text_of(each).strip())]
    if not texts or any(isinstance(each, Page) for each in documents):
        return

    def most(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(text)) for text in texts) > len(texts)

    is_short = median_low(map(count_words, texts)) <= _SHORT_WORDS
    if is_short and 2 * len({_NUMBER.sub("0", text) for text in texts}) < len(set(texts)):
        name, kind = "logs", "short lines that differ mostly in their numbers"
    elif is_short and most(lambda text: LINK.search(text) or MENTION.search(text)):
        name, kind = "posts", "short texts with links or mentions"
    elif most(lambda text: 2 * len(_CODE.findall(text)) > text.count("\n") > 1):
        name, kind = "code", "source code"
    else:
        return
    preset = Options(**PRESETS[name])
    if {*preset.fold} - {*options.fold} or (preset.symbols and not options.symbols):
        yield f"The records look like {kind}. Try --preset {name}."


def _short_texts(sample: Sample, options: Options) -> Iterator[str]:
    shingle, text = options.shingle, options.text
    counts = (count_words(text_of(document), text) for document in sample.documents)
    words = median_low(filter(None, counts))
    if options.unit != "word" or shingle == 1 or words >= _WORDS_PER_SHINGLE_WORD * shingle:
        return
    features = max(1, words - shingle + 1)
    after = max(0, features - shingle) / (features + shingle)
    largest = words // _WORDS_PER_SHINGLE_WORD
    yield (
        f"The texts are short for --shingle {shingle}: half have at most {counted(words, 'word')}, "
        f"and there one changed word can lower the similarity to {after:.2f}. "
        f"Try --shingle {f'{largest} or less' if largest > 1 else 1}."
    )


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
