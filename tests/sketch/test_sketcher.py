import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from stream_dedup import Html, Sketcher
from stream_dedup.errors import DocumentError, SettingsError

TEXT = " ".join(f"w{i}" for i in range(5000))
FERRY, BOAT = (
    Html(
        f"<h1>{heading}</h1><p>It leaves Ashford at 12, and is not back before dark."
        '<img src="a.png">',
        "https://a.example/",
    )
    for heading in ("Ferry times", "Boat times")
)
sketcher = Sketcher()


def test_only_equal_sets_have_similarity_one():
    a, same, nearly = sketcher.sketch_many([TEXT, TEXT.upper(), TEXT + " more"])
    assert (sketcher.similarity(a, same), sketcher.standard_error(a, same)) == (1, 0)
    assert sketcher.similarity(a, nearly) == 0.9999
    assert sketcher.standard_error(a, nearly) > 0


@pytest.mark.parametrize("other", ["w0 w1 w2", "", None, {}, {"a": 0}])
def test_without_a_common_scale_there_is_no_estimate(other):
    a, b = sketcher.sketch_many([TEXT, other])
    assert sketcher.similarity(a, b) is None
    assert sketcher.standard_error(a, b) is None


def test_empty_documents_are_not_like_each_other():
    assert sketcher.similarity(*sketcher.sketch_many(["", ""])) is None
    assert sketcher.exact_similarity("", "") == 0


def test_exact_similarity_is_minima_over_maxima():
    assert sketcher.exact_similarity({"a": 1, "b": 4}, {"b": 2, "c": 3}) == 2 / 8
    assert sketcher.exact_similarity("a b c d", "A b c e") == 1 / 3


def test_a_million_features():
    columns, weights = np.arange(1_100_000), np.ones(1_100_000)
    [a] = sketcher.sketch_hashed(columns, weights, [0, 1_000_000])
    [b] = sketcher.sketch_hashed(columns, weights, [100_000, 1_100_000])
    assert sketcher.similarity(a, b) == pytest.approx(9 / 11, abs=0.06)


def test_threads_may_share_a_sketcher():
    texts = [TEXT[start : start * 3] + "é" for start in range(500)]
    expected = [sketcher.sketch(text) for text in texts]
    with ThreadPoolExecutor(4) as pool:
        assert all(list(many) == expected for many in pool.map(sketcher.sketch_many, [texts] * 8))


def test_a_sketcher_and_its_sketches_can_be_sent_to_another_process():
    seeded = Sketcher(seed=3)
    copy, sketch = pickle.loads(pickle.dumps((seeded, seeded.sketch(TEXT))))
    assert copy.similarity(copy.sketch(TEXT), sketch) == 1


def test_sketches_that_version_0_1_0_pickled_still_load():
    seeded = Sketcher(seed=3)
    stored = pickle.loads(Path(__file__).with_name("sketches-1.pickle").read_bytes())
    fresh = seeded.sketch_many(["the ferry leaves at noon", "", "a gull sits on the mast"])
    assert len(stored) == 3
    assert list(stored) == list(fresh)
    assert seeded.similarity(stored[0], fresh[0]) == 1


def test_a_page_that_version_0_3_0_stored_still_has_its_heading():
    stored = Path(__file__).with_name("sketches-2.pickle").read_bytes()
    old, one, many, serialised = pickle.loads(stored)
    page, text, other = fresh = sketcher.sketch_many([FERRY, "a gull", BOAT])
    assert list(many) == list(old.sketch_many([FERRY, "a gull", BOAT])) == list(fresh)
    assert one == sketcher.from_bytes(serialised) == page
    assert page.to_bytes() == serialised
    assert [old.refusing_guard(one, each) for each in (page, text, other)] == [
        None,
        None,
        "heading",
    ]


def test_a_stored_sketch_of_version_3_keeps_its_meaning():
    guarded = Sketcher(require="facts")
    stored = Path(__file__).with_name("sketch-3.bin").read_bytes()
    assert stored[:4] == b"SDS\3"
    assert guarded.sketch(FERRY).to_bytes() == stored
    later = guarded.sketch(Html(FERRY.markup.replace("Ashford", "Bexley"), FERRY.url))
    assert guarded.difference(guarded.from_bytes(stored), later) == "names"


@pytest.mark.parametrize("document", ["a gull", FERRY])
def test_a_sketch_with_another_version_s_number_is_damaged(document):
    data = sketcher.sketch(document).to_bytes()
    with pytest.raises(DocumentError, match="damaged"):
        sketcher.from_bytes(b"SDS\3" + data[4:])


def test_a_pickle_of_sketches_holds_each_row_once():
    many = sketcher.sketch_many([f"text number {n}" for n in range(100)])
    size = many.rows.nbytes
    assert len(pickled := pickle.dumps(many)) < 1.1 * size
    assert list(pickle.loads(pickled)) == list(many)


def test_a_pickle_of_sketches_keeps_what_a_user_attached():
    many = sketcher.sketch_many(["one text", "another text"])
    many.ids = ["a", "b"]
    assert pickle.loads(pickle.dumps(many)).ids == ["a", "b"]


def test_the_rows_of_sketches_can_be_replaced():
    many = sketcher.sketch_many(["one text", "another text"])
    many.rows = many.rows[1:]
    assert len(many) == 1
    assert list(many) == [sketcher.sketch("another text")]
    with pytest.raises(ValueError, match="rows must be uint8"):
        many.rows = many.rows[:, 1:]


def test_one_text_is_not_taken_for_many():
    with pytest.raises(TypeError, match="not a single one"):
        sketcher.sketch_many("text")


@pytest.mark.parametrize(("name", "value"), [("seed", 1), ("shingle", 2), ("bits", 2)])
def test_sketches_of_other_settings_are_refused(name, value):
    other = Sketcher(**{name: value}).sketch(TEXT)
    with pytest.raises(SettingsError, match=f"{name} is {value} there and"):
        sketcher.similarity(sketcher.sketch(TEXT), other)
    with pytest.raises(SettingsError, match="other settings"):
        sketcher.from_bytes(other.to_bytes())


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "not a sketch"),
        (lambda data: data[1:], "not a sketch"),
        (lambda data: data[:3] + b"\4" + data[4:], "has format 4"),
        (lambda data: data[:-1], "has 415 bytes, not 416"),
        (lambda data: data[:20] + b"\xff" * 8 + data[28:], "damaged"),
        (lambda data: data[:28] + b"\x7f" * 4 + data[32:], "damaged"),
    ],
)
def test_bad_bytes_are_refused(damage, cause):
    with pytest.raises(DocumentError, match=cause):
        sketcher.from_bytes(damage(sketcher.sketch(TEXT).to_bytes()))


def test_a_single_scale_compares_any_sets_of_like_weight():
    single = Sketcher(scales=1, typical_weight=100)
    light, heavy = single.sketch_many([{"a": 30}, {"a": 300}])
    assert single.similarity(light, heavy) == pytest.approx(0.1, abs=0.06)
    for weight in 1, 10_000:
        with pytest.raises(DocumentError, match="within 16 times typical_weight"):
            single.sketch({"a": weight})


@pytest.mark.parametrize(
    "kind", [scipy.sparse.csr_matrix, scipy.sparse.csr_array, scipy.sparse.csc_array]
)
def test_a_sparse_matrix_goes_straight_in(kind):
    matrix = kind(np.array([[0, 2, 0.5], [0, 0, 0], [1, 0, 0]], np.float32))
    expected = sketcher.sketch_hashed([1, 2, 0], [2, 0.5, 1], [0, 2, 2, 3])
    assert list(sketcher.sketch_hashed(matrix)) == list(expected)


def test_a_column_listed_twice_is_summed_in_a_copy():
    matrix = scipy.sparse.csr_array(([1, 2], [4, 4], [0, 2]))
    assert sketcher.sketch_hashed(matrix)[0] == sketcher.sketch_hashed([4], [3], [0, 1])[0]
    assert matrix.data.tolist() == [1, 2]


def test_hashes_may_be_any_64_bit_integers():
    signed = sketcher.sketch_hashed(np.array([-1, 5]), [1, 2], [0, 2])
    assert signed[0] == sketcher.sketch_hashed([2**64 - 1, 5], [1, 2], [0, 2])[0]
    assert len(sketcher.sketch_hashed([], [], [0])) == 0


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        *(
            (([1, 2], [1, bad], [0, 1, 2]), "document 1: weights must be")
            for bad in (-1, math.nan, math.inf, 1e300)
        ),
        (([1, 2], [1], [0, 1]), "2 hashes but 1 weights"),
        (([1.5], [1], [0, 1]), "hashes must be a flat array of integers"),
        (([1], None, [0, 1]), "weights must be a flat array"),
        *((([1, 2], [1, 1], bad), "offsets must rise") for bad in ([], [0, 3], [-1, 1], [0, 2, 1])),
    ],
)
def test_bad_arrays_are_refused(arrays, cause):
    with pytest.raises(DocumentError, match=cause):
        sketcher.sketch_hashed(*arrays)
