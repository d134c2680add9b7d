"""Every compiled path that this CPU can run gives the specification's bits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_dedup.errors import SettingsError
from stream_dedup.features.weighted_set import WeightedSet
from stream_dedup.sketch._kernel import PATHS, Kernel
from stream_dedup.sketch.settings import REDUCTIONS, WIDTHS, SketchSettings
from tests.specification.sketch import estimate, sketch_row


@st.composite
def any_settings(draw):
    scales, tau = draw(st.sampled_from([(3, 1), (2, 1), (10, 3), (5, 4)]))
    try:
        return SketchSettings(
            samples=draw(st.sampled_from([16, 100, 256, 1024, 1100])),
            bits=draw(st.sampled_from(WIDTHS)),
            seed=draw(st.integers(0, 2**64 - 1)),
            scales=scales,
            tau=tau,
            alpha=draw(st.floats(0.3, 0.99)),
            redundancy=draw(st.floats(1, 8)),
            reduction=draw(st.sampled_from(REDUCTIONS)),
            block=draw(st.sampled_from([1, 1, 2, 5])),
        )
    except SettingsError:
        return SketchSettings()


@st.composite
def weighted_sets(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    count = draw(st.integers(0, 40) | st.integers(0, 3000))
    spread, zeros = draw(st.sampled_from([0, 1, 5, 20])), draw(st.sampled_from([0, 0.3]))
    weights = random.lognormal(0, spread, count) * (random.random(count) >= zeros)
    hashes = random.integers(0, 2**64, count, np.uint64)
    return WeightedSet(hashes, weights * 10.0 ** draw(st.integers(-200, 200)))


def assert_as_specified(sets, method):
    expected = b"".join(sketch_row(features, method) for features in sets)
    hashes = np.concatenate([features.hashes for features in sets])
    weights = np.concatenate([features.weights for features in sets])
    offsets = np.cumsum([0, *map(len, sets)])
    for path in PATHS:
        assert Kernel(method, path).sketch_hashed(hashes, weights, offsets) == expected, path


@settings(max_examples=200)
@given(st.lists(weighted_sets(), min_size=1, max_size=3), any_settings())
def test_kernel_equals_specification(sets, method):
    assert_as_specified(sets, method)


@given(weighted_sets(), st.floats(0, 1), any_settings())
def test_estimate_equals_specification(features, share, method):
    kernel, count = Kernel(method), len(features)
    a, b = (
        bytes(kernel.sketch_hashed(features.hashes, features.weights, np.array([0, end])))
        for end in (count, round(count * share))
    )
    assert kernel.estimate(a, b) == estimate(method, a, b)


@pytest.mark.parametrize(
    "method",
    [
        SketchSettings(),
        SketchSettings(samples=16, redundancy=1),
        SketchSettings(scales=1, typical_weight=100),
    ],
)
def test_rare_events_such_as_empty_bins_and_second_attempts(method):
    rows = np.arange(600 * 100, dtype=np.uint64).reshape(600, 100)
    sets = [WeightedSet(row, np.full(100, 1 + at / 600)) for at, row in enumerate(rows)]
    assert_as_specified(sets, method)


def test_a_scale_without_any_item():
    method = SketchSettings(samples=8, redundancy=1, scales=1, typical_weight=8)
    rows = np.arange(200, dtype=np.uint64).reshape(20, 10)
    assert_as_specified([WeightedSet(row, np.full(10, 0.06)) for row in rows], method)


@pytest.mark.parametrize("weight", [1e-250, 1e250, 640, 320, np.nextafter(640, 0)])
def test_weights_at_the_limits_and_at_the_edge_of_a_scale(weight):
    features = WeightedSet(np.arange(2, dtype=np.uint64), np.array([weight, 5e-324]))
    assert_as_specified([features], SketchSettings())


@given(weighted_sets(), st.integers(0, 2**32))
def test_the_order_of_features_does_not_matter(features, seed):
    order, offsets = (
        np.random.default_rng(seed).permutation(len(features)),
        np.array([0, len(features)]),
    )
    kernel = Kernel(SketchSettings())
    assert np.array_equal(
        kernel.sketch_hashed(features.hashes, features.weights, offsets),
        kernel.sketch_hashed(features.hashes[order], features.weights[order], offsets),
    )
