"""A study in a few lines of plain text."""

from collections.abc import Iterator

from stream_dedup.files.tally import counted
from stream_dedup.tuning.study import Study
from stream_dedup.views.numbers import percent, similarity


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
