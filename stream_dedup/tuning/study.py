"""Everything that is found out about a sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from stream_dedup.files.errors import InputError
from stream_dedup.records.options import Options
from stream_dedup.tuning.cautions import cautions
from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.scoring import Score, Truth, best_options
from stream_dedup.tuning.sweep import Outcome, sweep, thresholds_for

_SHINGLES = (1, 2, 3, 5)


@dataclass(frozen=True)
class Study:
    """`outcomes` are by threshold, with the options' own shingle. `scores` need labels."""

    sample: Sample
    options: Options
    outcomes: dict[float, Outcome]
    scores: list[Score]
    cautions: list[str]

    @property
    def chosen(self) -> Outcome:
        return self.outcomes[self.options.threshold]

    @property
    def recommended(self) -> dict[str, Score]:
        """The best options, and the given ones beside them. Nothing without labels."""
        if not self.scores:
            return {}
        own = self.options.shingle, self.options.threshold
        [given] = [score for score in self.scores if (score.shingle, score.threshold) == own]
        return best_options(self.scores, self.options.shingle) | {"As given": given}

    def flags(self, score: Score) -> str:
        shingle = "" if self.options.features_field else f"--shingle {score.shingle} "
        return f"{shingle}--threshold {score.threshold:g}"


def study(sample: Sample, options: Options, on_progress: Callable[[int, int], None]) -> Study:
    """`on_progress` gets the number of runs that are done, and that of all."""
    thresholds = thresholds_for(options)
    # An IDF table holds for one shingle size, and given features have none.
    may_vary = sample.labels and not (options.idf or options.features_field)
    shingles = [options.shingle, *(n for n in _SHINGLES if may_vary and n != options.shingle)]
    outcomes: list[Outcome] = []
    for shingle in shingles:
        for outcome in sweep(sample, replace(options, shingle=shingle), thresholds):
            if outcome.is_empty.all():
                raise InputError("no record has any words, so there is nothing to report")
            outcomes.append(outcome)
            on_progress(len(outcomes), len(shingles) * len(thresholds))
    warnings, scores = list(cautions(sample, options)), []
    if sample.labels:
        truth = Truth(sample, outcomes[0])
        if truth.copies:
            scores = [truth.score(outcome) for outcome in outcomes]
        else:
            warnings.append("No two records have the same label, so there is nothing to score.")
    return Study(sample, options, dict(zip(thresholds, outcomes, strict=False)), scores, warnings)
