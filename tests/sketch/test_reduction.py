"""The paper's two theorems, over many seeds. Means are allowed four standard errors."""

import math
from functools import cache

import numpy as np
import pytest

from stream_dedup import Sketcher
from stream_dedup.errors import DocumentError
from stream_dedup.sketch.settings import REDUCTIONS

SEEDS = 1000
RANDOM = np.random.default_rng(0)
PAIRS = {
    "light": RANDOM.random((2, 200)) * 0.9,
    "mixed": RANDOM.exponential(3, 60) * RANDOM.uniform(0.5, 1, (2, 60)),
    "few": np.array([[1.5, 2.5, 7.3, 0.4], [2.5, 2.4, 5.1, 0.0]]),
}
every_case = pytest.mark.parametrize(
    ("pair", "reduction"), [(p, r) for p in PAIRS for r in REDUCTIONS]
)


@cache
def outcomes(pair, reduction):
    """For each seed: the size of the first reduced set, and the error in similarity."""
    a, b = ({str(i): weight for i, weight in enumerate(side.tolist())} for side in PAIRS[pair])
    truth = PAIRS[pair].min(0).sum() / PAIRS[pair].max(0).sum()
    sketchers = (Sketcher(seed=seed, reduction=reduction) for seed in range(SEEDS))
    reduced = ((sketcher.reduce(a), sketcher.reduce(b)) for sketcher in sketchers)
    return np.array([(len(x), len(x & y) / len(x | y) - truth) for x, y in reduced]).T


@every_case
def test_size_has_the_mean_and_spread_of_independent_rounding(pair, reduction):
    sizes, weights = outcomes(pair, reduction)[0], PAIRS[pair][0]
    spread = math.sqrt((weights % 1 * (1 - weights % 1)).sum())
    assert sizes.mean() == pytest.approx(weights.sum(), abs=4 * spread / math.sqrt(SEEDS))
    assert sizes.std() == pytest.approx(spread, rel=0.1)


@every_case
@pytest.mark.parametrize("delta", [0.5, 0.05])
def test_size_tail(pair, reduction, delta):
    sizes, total = outcomes(pair, reduction)[0], PAIRS[pair][0].sum()
    assert np.mean(abs(sizes - total) >= 3 * math.sqrt(total * math.log(2 / delta))) <= delta


@every_case
def test_bias_is_at_most_one_over_w_minus_one(pair, reduction):
    assert abs(outcomes(pair, reduction)[1].mean()) <= 1 / (PAIRS[pair].sum(1).max() - 1)


@pytest.mark.parametrize("reduction", REDUCTIONS)
def test_similarity_tail(reduction):
    # The bound is loose: it takes a total weight in the thousands to say anything.
    weights = np.random.default_rng(1).exponential(2, 1000)
    a, b = (
        {str(i): weight for i, weight in enumerate(side.tolist())}
        for side in (weights, weights * 0.7)
    )
    sketchers = (Sketcher(seed=seed, reduction=reduction) for seed in range(60))
    reduced = ((sketcher.reduce(a), sketcher.reduce(b)) for sketcher in sketchers)
    errors = np.array([len(x & y) / len(x | y) - 0.7 for x, y in reduced])
    for delta in 0.5, 0.05:
        assert np.mean(abs(errors) >= math.sqrt(27 * math.log(4 / delta) / weights.sum())) <= delta


@pytest.mark.parametrize(("reduction", "together"), [("dependent", 1), ("independent", 0.5)])
def test_only_the_dependent_reduction_rounds_all_weights_alike(reduction, together):
    sketcher, names = Sketcher(reduction=reduction), [str(i) for i in range(4000)]
    low, high = (sketcher.reduce(dict.fromkeys(names, weight)) for weight in (1.5, 2.5))
    alike = np.mean([((name, 2) in low) == ((name, 3) in high) for name in names])
    assert alike == pytest.approx(together, abs=0.03)


def test_whole_weights_are_kept():
    assert Sketcher().reduce({"a": 2, "b": 1, "c": 0}) == {("a", 1), ("a", 2), ("b", 1)}


def test_a_set_too_heavy_to_list_is_refused():
    with pytest.raises(DocumentError, match="scale the weights down"):
        Sketcher().reduce({"a": 1e9})
