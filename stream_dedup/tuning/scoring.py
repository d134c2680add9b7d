"""Outcomes against labels. Records with one label, in one scope, are copies of one another."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_dedup.tuning.sample import Sample
from stream_dedup.tuning.sweep import Outcome

Selection = NDArray[np.bool_]


@dataclass(frozen=True)
class Score:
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
        for place in np.flatnonzero(~outcome.is_empty).tolist():
            if label := sample.labels[place]:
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
