"""Everything that is found out about a sample, and a few lines that say it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from statistics import median_low

import numpy as np

from stream_dedup.dedup.presets import PRESETS
from stream_dedup.features.document import Page
from stream_dedup.features.words import LINK, MENTION
from stream_dedup.files.errors import InputError
from stream_dedup.files.tally import counted
from stream_dedup.records.options import Options
from stream_dedup.tuning.diff import count_words, text_of
from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.sweep import Outcome, run_once, sweep, thresholds_for
from stream_dedup.tuning.trials import Trials, Truth
from stream_dedup.views.text import percent, similarity

# With fewer words than this for each word of a shingle, one changed word costs over 0.12.
_WORDS_PER_SHINGLE_WORD = 16
_SHORT_WORDS = 50
_MOST_TEXTS = 2000  # that are read to suggest a preset
_NUMBER = re.compile(r"\w*\d\w*")
_CODE = re.compile(r"[;{}]\s*$|^\s*(?:def|class|import|return)\b|\w = |\w\(.*\)", re.MULTILINE)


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
