"""The search for the options that fit a sample's labels best.

Records with one label, in one scope, are copies of one another. The options are chosen on one half
of the sample and scored on the other, since the best of a hundred trials is partly the luckiest.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup.options import PRESETS
from stream_dedup.errors import SettingsError
from stream_dedup.features.text_options import required
from stream_dedup.records.options import Options
from stream_dedup.tuning.sample import Outcome, Sample, run_once, sweep, thresholds_for

Selection = NDArray[np.bool_]

SAFE_PRECISION = 0.99
_SHINGLES = {"word": (1, 2, 3, 5), "char": (3, 4, 6, 8)}
_GUARDS = [None, ("words",), ("figures",), ()]
_TUNED = ("shingle", "unit", "symbols", "fold", "require", "contained")  # beside the threshold


class Score(NamedTuple):
    """A drop is `right` if the original has the same label. `copies` repeat an earlier label."""

    right: int
    dropped: int
    copies: int

    @property
    def precision(self) -> float:
        return self.right / self.dropped if self.dropped else 1.0

    @property
    def recall(self) -> float:
        return self.right / self.copies

    @property
    def f1(self) -> float:
        return 2 * self.right / (self.dropped + self.copies)


class Truth:
    """A record without a label has no copies, so to drop it counts as a mistake."""

    def __init__(self, sample: Sample, outcome: Outcome) -> None:
        """Any outcome will do: it tells which records are empty, and so never dropped."""
        first: dict[tuple[str, str | None], int] = {}
        places = np.arange(len(sample))
        self._firsts = places.copy()
        for place, label in enumerate(sample.labels):
            if label and outcome.verdicts[place].status != "empty":
                self._firsts[place] = first.setdefault((label, sample.scopes[place]), place)
        self._is_copy = self._firsts != places
        self.copies = int(self._is_copy.sum())

    def halves(self) -> tuple[Selection, Selection] | None:
        """Two random halves, with all of a label's records in one. None unless both have copies."""
        with_copies = np.unique(self._firsts[self._is_copy])
        if len(with_copies) < 2:
            return None
        generator = np.random.default_rng(0)
        groups = with_copies, np.setdiff1d(self._firsts, with_copies)
        second = np.concatenate([generator.permutation(firsts)[1::2] for firsts in groups])
        is_in_second = np.isin(self._firsts, second)
        return ~is_in_second, is_in_second

    def score(self, outcome: Outcome, among: Selection | None = None) -> Score:
        """Of the verdicts on some records, or on all. Their originals may be anywhere."""
        among = np.ones_like(self._is_copy) if among is None else among
        dropped = outcome.dropped[among[outcome.dropped]]
        right = int(np.sum(self._firsts[dropped] == self._firsts[outcome.originals[dropped]]))
        return Score(right, len(dropped), int(self._is_copy[among].sum()))


class Trial(NamedTuple):
    """Options, and their scores on the whole sample and on its halves."""

    options: Options
    preset: str | None
    overall: Score
    for_choosing: Score
    held_out: Score

    @property
    def flags(self) -> str:
        """Everything that was tuned, so that it can replace what was given."""
        options, threshold = self.options, f"--threshold {self.options.threshold:g}"
        if self.preset:
            base = _with_preset(options, self.preset)
            changed = spelled(options, ["require"], base)
            changed += [threshold] * (options.threshold != base.threshold)
            return " ".join([f"--preset {self.preset}", *changed])
        shingle = [] if options.features_field else [f"--shingle {options.shingle}"]
        return " ".join([*shingle, *spelled(options, _TUNED[1:], Options()), threshold])


class Trials:
    """Tries shingle sizes and presets, then every threshold and guard on the best of those."""

    def __init__(
        self,
        sample: Sample,
        options: Options,
        outcomes: Iterable[Outcome],
        truth: Truth,
        on_run: Callable[[], None],
    ) -> None:
        """`outcomes` are those of the given options, at every threshold."""
        self._sample, self._truth, self._on_run = sample, truth, on_run
        self._halves = truth.halves()
        self.has_held_out = self._halves is not None
        self.by_shingle = [self._scored(outcome, None) for outcome in outcomes]
        [self.given] = [trial for trial in self.by_shingle if trial.options == options]
        self.all = self.by_shingle
        # An IDF table holds for one way of reading, and given features are not read at all.
        if not (options.idf or options.features_field):
            for shingle in sorted(set(_SHINGLES[options.unit]) - {options.shingle}):
                self.by_shingle += self._sweep(replace(options, shingle=shingle), None)
            self.all = [*self.by_shingle, *self._presets(options)]
        if not options.features_field:
            self.all = [*self.all, *self._variants(best(self.all, options.shingle)["Best F1"])]

    @property
    def recommended(self) -> dict[str, Trial]:
        """The best options, and the given ones beside them."""
        return best(self.all, self.given.options.shingle) | {"As given": self.given}

    def _presets(self, options: Options) -> Iterator[Trial]:
        for name in PRESETS:
            with suppress(SettingsError):  # its threshold may be too low for --bits
                yield self._scored(run_once(self._sample, _with_preset(options, name)), name)

    def _variants(self, trial: Trial) -> Iterator[Trial]:
        options = trial.options
        if trial.preset:
            yield from self._sweep(options, trial.preset)
        guards = [*_GUARDS, ("each-field", "facts")] if len(options.text_field) > 1 else _GUARDS
        for require in guards:
            if require != options.require:
                yield from self._sweep(replace(options, require=require), trial.preset)

    def _sweep(self, options: Options, preset: str | None) -> list[Trial]:
        outcomes = sweep(self._sample, options, thresholds_for(options))
        return [self._scored(outcome, preset) for outcome in outcomes]

    def _scored(self, outcome: Outcome, preset: str | None) -> Trial:
        self._on_run()
        selections = None, *(self._halves or (None, None))
        scores = (self._truth.score(outcome, among) for among in selections)
        return Trial(outcome.options, preset, *scores)


def best(trials: Sequence[Trial], shingle: int) -> dict[str, Trial]:
    """By what each is best at.

    A tie goes to having a guard, then to the higher threshold, then to the shingle nearest this
    one, then to the first.
    """

    def rank(trial: Trial) -> tuple[bool, float, int]:
        options = trial.options
        return options.require == (), -options.threshold, abs(options.shingle - shingle)

    ranked = sorted(trials, key=rank)
    found = {"Best F1": max(ranked, key=lambda trial: trial.for_choosing.f1)}
    safe = [
        t for t in ranked if t.for_choosing.right and t.for_choosing.precision >= SAFE_PRECISION
    ]
    if safe:
        name = f"Best recall at {SAFE_PRECISION:.0%} precision"
        found[name] = max(safe, key=lambda t: (t.for_choosing.recall, t.for_choosing.precision))
    return found


def spelled(options: Options, names: Iterable[str], base: Options) -> list[str]:
    """As flags, those of the named options that differ from `base`."""
    flags = []
    for name in names:
        value, flag = getattr(options, name), options.spelled(name)
        if value != getattr(base, name):
            value = required(value) if name == "require" else value
            values = (value or ["none"]) if isinstance(value, tuple) else [value]
            flags += [flag if each is True else f"{flag} {each}" for each in values]
    return flags


def _with_preset(options: Options, name: str) -> Options:
    defaults = {option: getattr(Options, option) for option in _TUNED}
    return replace(options, **{**defaults, **PRESETS[name]})
