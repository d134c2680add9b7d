"""The filter's rule on exact weighted Jaccard, with no hash and no compiled code of ours."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from tests.specification.words import words

BLOCK = 500


@dataclass(frozen=True)
class Score:
    precision: float
    recall: float

    @property
    def f1(self) -> float:
        return 2 * self.precision * self.recall / (self.precision + self.recall or 1)


class Truth:
    """`duplicates` maps each duplicate's position to its similarity to the nearest original."""

    def __init__(self, texts: list[str], threshold: float, shingle: int = 3) -> None:
        self._items = _items(texts, shingle)
        self._sizes = np.diff(self._items.indptr)
        self.duplicates: dict[int, float] = {}
        original = np.zeros(len(texts), bool)
        for start in range(0, len(texts), BLOCK):
            shared = self._items[start : start + BLOCK] @ self._items[: start + BLOCK].T
            for row, at in enumerate(range(start, start + shared.shape[0])):
                part = slice(*shared.indptr[row : row + 2])
                others, common = shared.indices[part], shared.data[part]
                similarities = common / (self._sizes[at] + self._sizes[others] - common)
                best = similarities[original[others]].max(initial=0)
                if best >= threshold:
                    self.duplicates[at] = best
                else:
                    original[at] = True

    def similarity(self, a: int, b: int) -> float:
        common = self._items[[a]].multiply(self._items[[b]]).sum()
        return common / (self._sizes[a] + self._sizes[b] - common)

    def score(self, found: set[int]) -> Score:
        right = len(found & self.duplicates.keys())
        return Score(
            right / len(found) if found else 1,
            right / len(self.duplicates) if self.duplicates else 1,
        )


def _items(texts: list[str], shingle: int) -> scipy.sparse.csr_array:
    """A column for each shingle's first, second, ... occurrence: overlap is the sum of minima."""
    columns: dict[tuple[str, int], int] = {}
    indices, offsets = [], [0]
    for found in map(words, texts):
        starts = range(max(1, len(found) - shingle + 1) if found else 0)
        for name, count in Counter(" ".join(found[at : at + shingle]) for at in starts).items():
            indices += [columns.setdefault((name, nth), len(columns)) for nth in range(count)]
        offsets.append(len(indices))
    return scipy.sparse.csr_array((np.ones(len(indices), np.int32), indices, offsets))
