import math
from fractions import Fraction

import numpy as np
import pytest

from stream_dedup import Sketcher
from stream_dedup.errors import DocumentError
from stream_dedup.features.document import Fields, check_weights


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        *(
            ({"ok": 1, "k": weight}, "the weight of 'k' must be a finite number, zero or more")
            for weight in (-1, math.nan, math.inf, "1", None, True, [1])
        ),
        ({7: 1}, "feature 7 is not a string"),
        ({"k": 1e-300}, "the largest weight must be from 1e-250"),
        ({"k": 1e308, "l": 1e308}, "the largest weight must be from"),
        ({"k": 10**400}, "the largest weight must be from"),
    ],
)
def test_bad_weights_are_refused_early_and_by_position(mapping, cause):
    with pytest.raises(DocumentError, match=f"^{cause}"):
        check_weights(mapping)
    with pytest.raises(DocumentError, match=f"^document 1: {cause}"):
        Sketcher().sketch_many(["fine", mapping])
    with pytest.raises(DocumentError, match=f"^{cause}"):
        Sketcher().sketch(mapping)


def test_any_real_number_is_a_weight_and_zero_is_no_feature():
    sketcher = Sketcher()
    mixed = {"a": np.float32(0.5), "b": np.int64(2), "\ud83d": Fraction(1, 4), "c": 0, "d": -0.0}
    assert sketcher.sketch(mixed) == sketcher.sketch({"a": 0.5, "b": 2.0, "\ud83d": 0.25})


@pytest.mark.parametrize("part", [("a", 0), ("a", math.nan), ("a", 1e10), ("a", "2"), (b"a", 1)])
def test_bad_fields_are_refused(part):
    with pytest.raises(DocumentError, match="a field"):
        Fields([part])


@pytest.mark.parametrize("document", [b"bytes", 5, ["a", "list"]])
def test_other_types_are_refused(document):
    with pytest.raises(DocumentError, match=f"not {type(document).__name__}"):
        Sketcher().sketch(document)
