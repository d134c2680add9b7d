"""Outcomes against labels. Records with one label, in one scope, are copies of one another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.sweep import Outcome

SAFE_PRECISION = 0.99


@dataclass(frozen=True)
class Score:
    """A drop is `right` if the original has the same label. `copies` repeat an earlier label."""

    shingle: int
    threshold: float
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
        for place in np.flatnonzero(~outcome.is_empty).tolist():
            if label := sample.labels[place]:
                self._firsts[place] = first.setdefault((label, sample.scopes[place]), place)
        self.copies = int(np.sum(self._firsts != places))

    def score(self, outcome: Outcome) -> Score:
        dropped = outcome.dropped
        right = int(np.sum(self._firsts[dropped] == self._firsts[outcome.originals[dropped]]))
        return Score(outcome.shingle, outcome.threshold, right, len(dropped), self.copies)


def best_options(scores: Sequence[Score], shingle: int) -> dict[str, Score]:
    """By what each is best at. On a tie, the higher threshold and the shingle nearest this one."""
    ranked = sorted(scores, key=lambda score: (-score.threshold, abs(score.shingle - shingle)))
    best = {"Best F1": max(ranked, key=lambda score: score.f1)}
    if safe := [score for score in ranked if score.right and score.precision >= SAFE_PRECISION]:
        name = f"Best recall at {SAFE_PRECISION:.0%} precision"
        best[name] = max(safe, key=lambda score: (score.recall, score.precision))
    return best
