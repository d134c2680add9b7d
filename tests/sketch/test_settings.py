import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_dedup import Sketcher
from stream_dedup.errors import SettingsError
from stream_dedup.sketch.settings import SketchSettings


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"samples": 0}, "samples must be a whole number from 8 to 16384, not 0"),
        ({"samples": 256.0}, "samples must be a whole number"),
        ({"bits": 3}, "bits must be one of 1, 2, 4, 8, 16, 32, not 3"),
        ({"bits": 0.5}, "half a bit is bits=1, block=2"),
        ({"seed": -1}, "seed must be"),
        ({"shingle": True}, "shingle must be"),
        ({"weights": "tf"}, "weights must be one of count, binary, log"),
        ({"reduction": "other"}, "reduction must be one of"),
        ({"alpha": 1}, "alpha must be a number from 0.01 to 0.99"),
        ({"redundancy": math.nan}, "redundancy must be"),
        ({"tau": 3}, "might share no scale"),
        ({"scales": 1}, "scales=1 and typical_weight go together"),
        ({"typical_weight": 10}, "scales=1 and typical_weight go together"),
        ({"block": 64}, "leaves 2 values for each scale"),
        ({"scales": 20}, "the last scale could hold over"),
    ],
)
def test_senseless_settings_are_refused_with_the_reason(options, reason):
    with pytest.raises(SettingsError, match=reason):
        Sketcher(**options)


@pytest.mark.parametrize(
    ("bits", "block", "size"), [(32, 1, 1536), (8, 1, 384), (2, 1, 96), (1, 1, 48), (1, 2, 24)]
)
def test_samples_are_really_packed(bits, block, size):
    assert len(Sketcher(bits=bits, block=block).sketch("a text").row) == 20 + size


@given(st.floats(1e-250, 1e250), st.floats(0.1, 0.99), st.integers(1, 2))
def test_the_first_scale_is_the_lowest_with_enough_items(weight, alpha, tau):
    settings = SketchSettings(alpha=alpha, tau=tau)
    first = settings.first_scale(weight)
    assert weight * settings.factor(first - 1) < settings.least_items
    assert weight * settings.factor(first) >= settings.least_items
    assert settings.factor(tau) == pytest.approx(1 / alpha)


def test_the_type_of_a_number_is_no_part_of_a_setting():
    assert SketchSettings(redundancy=4).digest == SketchSettings(redundancy=4.0).digest
    assert SketchSettings(seed=np.int64(4)).digest == SketchSettings(seed=4).digest


def test_settings_can_be_read_back_from_their_description():
    options = {"unit": "char", "symbols": True, "fold": ["links", "accents"], "require": "figures"}
    for sketcher in Sketcher(), Sketcher(**options):
        assert SketchSettings.from_description(sketcher.describe()) == sketcher.settings
