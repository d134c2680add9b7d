import math
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from stream_dedup import Sketcher
from stream_dedup.features._extract import BY_WORD
from stream_dedup.features.characters import entities
from stream_dedup.features.document import Fields
from stream_dedup.features.idf import IdfTable
from stream_dedup.features.text_options import FOLDS, TextOptions
from stream_dedup.sketch.settings import WEIGHTINGS
from tests.features.texts import marked_up, text_options, texts
from tests.specification import features as specification
from tests.specification.words import words


def as_pairs(features):
    return list(zip(features.hashes.tolist(), features.weights.tolist(), strict=True))


def assert_as_specified(document, shingle=1, weights="count", idf=None, **options):
    compiled = Sketcher(shingle=shingle, weights=weights, idf=idf, **options).weighted_set(document)
    assert as_pairs(compiled) == as_pairs(
        specification.weighted_set(document, shingle, weights, idf, TextOptions(**options))
    )


def weights_of(document, **options):
    return Sketcher(**options).weighted_set(document).weights.tolist()


@settings(max_examples=400)
@given(texts, st.integers(1, 5))
@example("a" + "\u0301\u0323\u0328" * 40, 1)
@example(("ก" + "\u0e48\u0e38" * 200) * 9, 1)
@example("ﷺ" * 300, 3)
def test_kernel_equals_specification(text, shingle):
    assert_as_specified(text, shingle)
    assert BY_WORD.words(text) == words(text)


@given(
    st.lists(st.tuples(st.text("ab ", max_size=40) | st.none(), st.floats(1e-9, 1e9)), max_size=4),
    st.integers(1, 3),
    st.sampled_from(WEIGHTINGS),
    st.booleans(),
)
def test_kernel_equals_specification_for_any_weighting(parts, shingle, weights, with_idf):
    table = IdfTable.build(["a b a b", "a b a", "b b a", "ab"], shingle=shingle)
    assert_as_specified(Fields(parts), shingle, weights, table if with_idf else None)


@settings(max_examples=500)
@given(texts | marked_up, st.integers(1, 4), text_options)
def test_kernel_equals_specification_with_any_text_options(text, shingle, options):
    assert_as_specified(text, shingle, **options)


def test_kernel_equals_specification_for_every_entity():
    names = [*entities(), *(f"#x{point:x}" for point in range(300))]
    assert_as_specified("".join(f"a&{name};" for name in names), symbols=True, fold="entities")


@pytest.mark.parametrize("options", [{}, {"unit": "char", "symbols": True, "fold": FOLDS}])
def test_kernel_equals_specification_for_every_character(options):
    points = [*range(0x20100), *range(0x2F800, 0x2FB00), *range(0xE0000, 0xE1100), sys.maxunicode]
    joint = "\u0301" if options else "a"
    for start in range(0, len(points), 256):
        assert_as_specified(joint.join(map(chr, points[start : start + 256])), 2, **options)


def test_words_of_every_length_are_hashed_with_xxh64():
    for length in range(1, 140):
        assert_as_specified(("abcdefghijk" * 13)[:length])


def test_counts_are_weighted_as_asked():
    text = "a b a a"
    assert weights_of(text, shingle=1) == [3, 1]
    assert weights_of(text, shingle=1, weights="binary") == [1, 1]
    assert weights_of(text, shingle=1, weights="log") == pytest.approx([1 + math.log(3), 1])


def test_log_weights_do_not_hang_on_the_last_bits_of_a_logarithm():
    exact = 1 + np.log(np.arange(2, 2**20))
    below, above = exact - 2 * np.spacing(exact), exact + 2 * np.spacing(exact)
    assert np.array_equal(below.astype(np.float32), above.astype(np.float32))


def test_no_feature_spans_two_fields():
    assert weights_of(Fields([("a b", 3), (None, 9), ("c a b", 1)]), shingle=2) == [4, 1]


def test_a_text_shorter_than_a_shingle_is_one_feature():
    assert weights_of("red fox") == [1]
    assert Sketcher().exact_similarity("red fox", "fox red") == 0


@pytest.mark.parametrize(
    ("unit", "times", "total"),
    [
        ("word ", 2_000_000, 2_000_000),
        ("x", 10_000_000, 1),
        ("é", 5_000_000, 1),
        ("+", 10_000_000, 0),
        ("a-", 2_000_000, 2_000_000),
        ("ก", 1_000_000, 999_997),
    ],
)
def test_huge_texts(unit, times, total):
    assert Sketcher(shingle=1).sketch(unit * times).total_weight == total


def test_a_huge_run_of_marks():
    assert weights_of("a" + "\u0301\u0323" * 1_000_000) == [1]
