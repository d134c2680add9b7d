"""Everything that is found out about a sample, and a few lines that say it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from stream_dedup.files.errors import InputError
from stream_dedup.files.tally import counted
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import count_words, text_of
from stream_dedup.tuning.differences import HEADING
from stream_dedup.tuning.findings import Finding, findings
from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.suggestion import suggest_preset
from stream_dedup.tuning.sweep import Outcome, sweep, thresholds_for
from stream_dedup.tuning.trials import Trials, Truth
from stream_dedup.views.numbers import percent, similarity

_FEWEST_DROPS = 5  # a share of fewer says little

# With fewer words than this for each word of a shingle, one changed word costs over 0.12.
_WORDS_PER_SHINGLE_WORD = 16


@dataclass(frozen=True)
class Study:
    """`outcomes` are those of the given options, by threshold. `trials` need labels."""

    sample: Sample
    options: Options
    outcomes: dict[float, Outcome]
    findings: list[Finding]
    trials: Trials | None
    cautions: list[str]

    @property
    def chosen(self) -> Outcome:
        return self.outcomes[self.options.threshold]


def study(sample: Sample, options: Options, on_run: Callable[[], None]) -> Study:
    """`on_run` is called as runs of the filter finish."""
    outcomes = {}
    for outcome in sweep(sample, options, thresholds_for(options)):
        if outcome.is_empty.all():
            raise InputError("no record has any words, so there is nothing to report")
        outcomes[outcome.options.threshold] = outcome
        on_run()
    warnings, trials = list(cautions(sample, options)), None
    if sample.labels:
        truth = Truth(sample, outcomes[options.threshold])
        if not truth.copies:
            warnings.append("No two records have the same label, so there is nothing to score.")
        else:
            trials = Trials(sample, options, outcomes.values(), truth, on_run)
            if not trials.has_held_out:
                warnings.append("Only one label repeats, so no records are held out for scoring.")
    found = findings(sample, options, outcomes)
    similarities = outcomes[options.threshold].similarities
    changed = int(np.sum((similarities > 0) & (similarities < 1)))
    retitled = sum(len(each.places) for each in found if each.difference == HEADING)
    if sentence := suggest_preset(sample, options, retitled / max(changed, _FEWEST_DROPS)):
        warnings.insert(0, sentence)
    return Study(sample, options, outcomes, found, trials, warnings)


def summary(study: Study) -> Iterator[str]:
    sample, dropped = study.sample, len(study.chosen.dropped)
    yield (
        f"--threshold {similarity(study.options.threshold)} drops {dropped:,} of "
        f"{'' if sample.is_all else 'the first '}{counted(len(sample), 'record')} "
        f"({percent(dropped / len(sample))})"
        + (f"; {sample.rejected:,} rejected" if sample.rejected else "")
    )
    yield from (finding.sentence for finding in study.findings if len(finding.places))
    if study.trials:
        where = " on the held-out half" if study.trials.has_held_out else ""
        for name, trial in study.trials.recommended.items():
            score = trial.held_out
            yield (
                f"{name}: {trial.flags} (precision {percent(score.precision)}, "
                f"recall {percent(score.recall)}, F1 {percent(score.f1)}{where})"
            )


def cautions(sample: Sample, options: Options) -> Iterator[str]:
    has_word_shingles = options.unit == "word" and not options.features_field
    if has_word_shingles and (caution := _short_texts(sample, options)):
        yield caution
    if unlabelled := sample.labels.count(""):
        yield f"{counted(unlabelled, 'record')} without a label: dropping one counts as an error."


def _short_texts(sample: Sample, options: Options) -> str | None:
    shingle, text = options.shingle, options.text
    counts = (count_words(text_of(document), text) for document in sample.documents)
    words = median_low(filter(None, counts))
    if shingle == 1 or words >= _WORDS_PER_SHINGLE_WORD * shingle:
        return None
    features = max(1, words - shingle + 1)
    after = max(0, features - shingle) / (features + shingle)
    largest = words // _WORDS_PER_SHINGLE_WORD
    return (
        f"The texts are short for --shingle {shingle}: half have at most {counted(words, 'word')}, "
        f"and there one changed word can lower the similarity to {after:.2f}. "
        f"Try --shingle {f'{largest} or less' if largest > 1 else 1}."
    )
