import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xxhash import xxh64_hexdigest

from stream_dedup import Fields, IdfTable, SettingsError, Sketch, Sketcher
from stream_dedup.features.text_options import GUARDS, PLAIN
from tests.features.texts import marked_up, text_options, texts
from tests.specification.guards import guarded_row, row_difference
from tests.specification.words import figures

FIGURES, EACH_FIELD = Sketcher(require="figures"), Sketcher(require="each-field")
numeric = st.text("0012 .,-aé٥²中\xad", max_size=60)
wordy = st.lists(st.sampled_from(["a", "b", "c", "1", "2"]), max_size=12).map(" ".join)
guards = st.lists(st.sampled_from(GUARDS), min_size=1)


def fields(*texts):
    return Fields([(text, 1) for text in texts])


def refusal(sketcher, a, b, threshold=0.8):
    one, other = sketcher.sketch_many([a, b])
    guard = sketcher.refusing_guard(one, other, threshold)
    assert guard == sketcher.refusing_guard(other, one, threshold)
    plain = row_difference(sketcher.settings, one.row, other.row, threshold, None)
    assert plain == sketcher.difference(one, other, threshold)
    assert guard is None or one.fingerprint != other.fingerprint
    return guard


def listing(numbers):
    return "table " + " ".join(map(str, numbers))


@settings(max_examples=300)
@given(numeric | marked_up | texts, text_options, st.integers(0, 2))
def test_kernel_equals_specification_for_figures(text, options, seed):
    sketcher = Sketcher(16, seed=seed, require="figures", **options)
    assert sketcher.sketch(text).row == guarded_row(text, sketcher.settings)


@given(
    st.lists(st.tuples(wordy | st.none(), st.floats(0.1, 9)), max_size=15).map(Fields)
    | st.just({"a": 1}),
    guards,
    st.sampled_from([None, IdfTable.build(["a b", "a 1"], shingle=1)]),
)
def test_kernel_equals_specification_for_fields(document, require, idf):
    sketcher = Sketcher(seed=7, shingle=1, require=require, idf=idf)
    assert sketcher.sketch(document).row == guarded_row(document, sketcher.settings, idf)


@given(st.lists(st.tuples(wordy, st.text(" a3", max_size=3)), max_size=14), st.floats(0.25, 1))
def test_the_check_equals_its_specification(pairs, threshold):
    a, b = fields(*(text for text, _ in pairs)), fields(*map("".join, pairs))
    assert refusal(Sketcher(shingle=1, require=GUARDS), a, b, threshold) in (None, *GUARDS)


def test_the_bytes_of_the_guards_are_fixed():
    row = Sketcher(require=GUARDS[:2]).sketch(fields("up 5.2% to -1,000", None, "in 1986")).row
    assert (len(row), xxh64_hexdigest(row)) == (404 + 64 + 396, "ba338abe8b1719ee")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("up 5.2%, to 1,234,567.80 in 1986.", "5.2 1234567.80 1986"),
        ("-5 (\u22126) 1-7 x-8 --9 .5 p.12", "-5 -6 1 7 8 9 .5 12"),
        ("2,5 or 1,0000; H1N1 ٢٠ ３", "2,5 1,0000 1 1 20 3"),
    ],
)
def test_what_a_number_is(text, expected):
    assert figures(text, PLAIN) == expected.split()


@pytest.mark.parametrize("shared", [0, 1, 20, 3000])
def test_figures_are_judged_exactly_however_many_there_are(shared):
    numbers = random.Random(shared).sample(range(10**6), shared + 40)
    common, others = numbers[40:], numbers[:40]
    for only_a in range(4):
        for only_b in 0, 1, 2, 14:
            a, b = listing(common + others[:only_a]), listing(others[40 - only_b :] + common * 2)
            assert refusal(FIGURES, a, b) == ("figures" if only_a and only_b else None)
    too_many_to_tell = refusal(FIGURES, listing(common), listing(common + others[:15]))
    assert too_many_to_tell == ("figures" if shared else None)


def test_figures_see_what_words_do_not():
    assert Sketcher().exact_similarity("take 2.5 ml", "take 2-5 ml") == 1
    assert refusal(FIGURES, "take 2.5 ml", "take 2-5 ml") == "figures"


def test_figures_are_read_after_folding():
    sketcher = Sketcher(require="figures", fold=["links", "entities"])
    assert refusal(sketcher, "it&#39;s 5 http://a.example/1", "it's 5 www.a.example/2") is None


def words(start, end):
    return " ".join(f"w{number}" for number in range(start, end))


@pytest.mark.parametrize(
    ("a", "b", "guard"),
    [
        ([words(0, 300), "yes"], [words(5, 305), "Yes!"], None),
        ([words(0, 300), "yes"], [words(0, 300), "no"], "each-field"),
        ([words(0, 300), "yes"], [words(80, 380), "yes"], "each-field"),
        (["a", None, "b"], ["a", "...", "b"], None),
        (["a", None, "b"], ["a", "b", None], "each-field"),
        (["a", "b"], ["b", "a"], "each-field"),
        (["a", "b"], ["a", "b", "c"], "each-field"),
        ([words(0, 300)], [words(5, 305)], None),
        (["a"] * 20 + ["b"], ["a"] * 20 + ["B"], None),
        (["a"] * 20 + ["b"], ["a"] * 20 + ["c"], "each-field"),
    ],
)
def test_each_field_must_match_by_itself(a, b, guard):
    assert refusal(EACH_FIELD, fields(*a), fields(*b)) == guard


def test_at_threshold_one_each_field_must_be_equal():
    a, b = fields(words(0, 5000), "a"), fields(words(0, 5001), "a")
    assert [refusal(EACH_FIELD, a, b, level) for level in (0.99, 1)] == [None, "each-field"]


@pytest.mark.parametrize("count", [b"\0\0\0\0", b"\x0d\0\0\0", b"\xff\xff\xff\xff"])
def test_a_damaged_guard_is_read_within_its_row(count):
    sketch = Sketch(EACH_FIELD.settings, bytes(404) + count + bytes(392))
    assert EACH_FIELD.refusing_guard(sketch, sketch) is None


def test_guards_are_a_setting():
    assert Sketcher(require=GUARDS[::-1]).describe()["require"] == "figures,each-field,heading"
    sketch = FIGURES.sketch("route 66")
    assert FIGURES.from_bytes(sketch.to_bytes()) == sketch
    with pytest.raises(SettingsError, match="require is figures there and unset here"):
        Sketcher().similarity(sketch, sketch)
    with pytest.raises(SettingsError, match="require must be any of facts, words, figures"):
        Sketcher(require="numbers")
