"""Random pairs of weighted sets whose exact similarity is known."""

from dataclasses import dataclass

import numpy as np

from stream_dedup.sketch.sketcher import Sketcher


@dataclass(frozen=True)
class Pairs:
    """Row i of `a` and row i of `b` weigh the same elements, which no other row has."""

    a: np.ndarray
    b: np.ndarray

    @property
    def similarity(self) -> np.ndarray:
        return np.minimum(self.a, self.b).sum(1) / np.maximum(self.a, self.b).sum(1)

    def times(self, factor) -> "Pairs":
        return Pairs(self.a * factor, self.b * factor)

    def sketches(self, sketcher: Sketcher):
        rows, elements = self.a.shape
        columns, offsets = np.arange(rows * elements), np.arange(rows + 1) * elements
        return [sketcher.sketch_hashed(columns, side.ravel(), offsets) for side in (self.a, self.b)]

    def errors(self, sketcher: Sketcher) -> np.ndarray:
        """Estimate minus truth, and NaN where the answer is "below alpha"."""
        estimates = list(map(sketcher.similarity, *self.sketches(sketcher)))
        return np.array(estimates, float) - self.similarity


def random_pairs(
    random: np.random.Generator, count: int, elements: int, similarity: float, nested: bool = False
) -> Pairs:
    """Exponential weights, each lowered by a random share on one side or the other.

    If `nested`, always on the same side: the totals are then as far apart as they can be, which
    leaves the fewest common scales. The larger weights add up to between 1 and 2.
    """
    weights = random.exponential(size=(count, elements))
    weights /= weights.sum(1, keepdims=True)
    shares = random.random((count, elements))
    kept = (weights * shares).sum(1, keepdims=True)
    # Move the shares towards 0 or 1, whichever brings the sum of minima to `similarity`.
    shares = np.where(
        kept > similarity,
        shares * similarity / kept,
        1 - (1 - shares) * (1 - similarity) / (1 - kept),
    )
    in_a = nested | (random.random((count, elements)) < 0.5)
    pairs = Pairs(weights * np.where(in_a, 1, shares), weights * np.where(in_a, shares, 1))
    return pairs.times(2 ** random.random((count, 1)))
