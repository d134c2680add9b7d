"""Bias and spread of the estimate. Everything is seeded, so a failure is a change in the code."""

import math

import numpy as np
import pytest

from benchmarks.pairs import Pairs, random_pairs
from stream_dedup import Sketcher


def independent_spread(similarity, samples=256):
    return math.sqrt(similarity * (1 - similarity) / samples)


@pytest.mark.parametrize("elements", [5, 50, 500, 5000])
@pytest.mark.parametrize("similarity", [0.95, 0.8, 0.5])
def test_defaults_beat_256_independent_samples_at_any_size_and_weight(elements, similarity):
    random, count = np.random.default_rng(elements), 2000 if elements < 5000 else 800
    pairs = random_pairs(random, count, elements, similarity)
    errors = pairs.times(10 ** random.uniform(-9, 9, (count, 1))).errors(Sketcher())
    assert abs(errors.mean()) < 0.003
    assert errors.std() < independent_spread(similarity)


@pytest.mark.parametrize("elements", [5, 1000])
def test_two_common_scales_are_worth_256_samples(elements):
    errors = random_pairs(np.random.default_rng(2), 4000, elements, 0.5, nested=True).errors(
        Sketcher()
    )
    assert abs(errors.mean()) < 0.003
    assert errors.std() < independent_spread(0.5) * (1 + 3 / math.sqrt(2 * len(errors)))


def test_weights_from_1e_minus_9_to_1e9_in_one_set():
    random = np.random.default_rng(3)
    weights = 10 ** random.uniform(-9, 9, (3000, 200))
    pairs = Pairs(weights, weights * random.uniform(0.6, 1.4, weights.shape))
    errors, truth = pairs.errors(Sketcher()), pairs.similarity
    assert abs(errors.mean()) < 0.003
    assert (errors / np.sqrt(truth * (1 - truth) / 256)).std() < 1


@pytest.mark.parametrize("size", [1, 2, 3, 5, 10, 20, 50])
def test_small_unweighted_sets_are_as_accurate_as_large_ones(size):
    def errors(shared, more):
        larger = np.ones((3000, shared + more))
        return Pairs(larger, larger * (np.arange(shared + more) < shared)).errors(Sketcher())

    more = math.ceil(size / 4)
    small, large = errors(size, more), errors(size * (500 // size), more * (500 // size))
    assert abs(small.mean()) < 0.003
    assert small.std() < large.std() * 1.06


@pytest.mark.parametrize(
    ("options", "similarity"),
    [
        ({"bits": 32}, 0.7),
        ({"bits": 16}, 0.7),
        ({}, 0.7),
        ({"bits": 4}, 0.7),
        ({"bits": 2}, 0.7),
        ({"bits": 1}, 0.7),
        ({"bits": 1, "block": 2}, 0.8),
        ({"samples": 2048, "block": 16}, 0.97),
        ({"reduction": "independent"}, 0.7),
        ({"scales": 10, "tau": 3}, 0.7),
        ({"scales": 1, "typical_weight": 1.5}, 0.7),
        ({"samples": 100, "alpha": 0.2, "redundancy": 3, "seed": 9}, 0.3),
    ],
    ids=str,
)
def test_every_estimator_is_centred_and_knows_its_error(options, similarity):
    sketcher = Sketcher(**options)
    pairs = random_pairs(np.random.default_rng(4), 3000, 300, similarity)
    errors = pairs.errors(sketcher)
    claimed = np.array(list(map(sketcher.standard_error, *pairs.sketches(sketcher))))
    assert abs(errors.mean()) < 0.003
    assert errors.std() == pytest.approx(math.sqrt(np.mean(claimed**2)), rel=0.08)


def test_empty_bins_add_no_bias():
    pairs = random_pairs(np.random.default_rng(5), 3000, 1000, 0.5)
    assert abs(pairs.errors(Sketcher(redundancy=1)).mean()) < 0.003


def test_xor_blocks_are_more_accurate_near_one_in_the_same_bytes():
    pairs = random_pairs(np.random.default_rng(6), 1000, 300, 0.98)
    plain, blocks = Sketcher(samples=256), Sketcher(samples=2048, block=8)
    assert plain.settings.row_bytes == blocks.settings.row_bytes
    assert pairs.errors(blocks).std() < pairs.errors(plain).std() / 2


def test_unrelated_sets_are_near_zero():
    first = np.tile(np.arange(100) < 50, (3000, 1)).astype(float)
    errors = Pairs(first, 1 - first).errors(Sketcher())
    assert errors.mean() < 0.003
    assert errors.max() < 0.03


def test_one_word_texts_do_not_collide():
    rows = Sketcher().sketch_many([f"word{i}" for i in range(100_000)]).rows
    first_samples_of_two_scales = np.hstack([rows[:, 20:24], rows[:, 148:152]]).view(np.uint64)
    assert len(np.unique(first_samples_of_two_scales)) == len(rows)
