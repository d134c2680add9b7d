import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_dedup.features.document import Fields
from stream_dedup.features.text_options import FOLDS, TextOptions
from stream_dedup.tuning.diff import shortened, word_diff


def changes(a, b, most_words=1000, **options):
    hunks = word_diff(a, b, most_words, TextOptions(**options)).hunks
    return [("".join(h.a).strip(), "".join(h.b).strip()) for h in hunks if not h.is_same]


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ("The cat sat down.", "The dog sat down.", [("cat", "dog")]),
        ("one two", "zero one two three", [("", "zero"), ("", "three")]),
        ("Well-kept, ＦＩＮＥ  straße!", '"well kept" fine\nSTRASSE', []),
        ("caf\u00e9 co\u00adoperate", "cafe\u0301 cooperate", []),
        ("up 5 in C", "up -5 in C++", [("5", "-5"), ("C", "C++")]),
        ("今天下雨了，很冷", "今天下雪了。很冷", [("雨", "雪")]),
        ("ฉันกินข้าว", "ฉันกินน้าว", [("ข้", "น้")]),
        ("an inter-\nnational fair", "an international show", [("fair", "show")]),
        ("\x1b[1;31mfailed\x1b[0m to \x1b[4ms\x1b[0mtart", "failed to start", []),
        ("", "word", [("", "word")]),
        (
            Fields([("title", 3), ("body", 1)]),
            Fields([("name", 3), ("body", 1)]),
            [("title", "name")],
        ),
        ({"a": 1, "b": 2.0, "c": 0}, {"b": 2.5, "a": 1.0}, [("b: 2", "b: 2.5")]),
    ],
)
def test_it_marks_the_words_that_the_filter_takes_for_different(a, b, expected):
    assert changes(a, b) == expected


@pytest.mark.parametrize(
    ("a", "b", "options", "expected"),
    [
        ("7x + 3 = $4.5", "7x-3=€4 5", {"symbols": True}, [("+", "-"), ("$", "€"), (".", "")]),
        ("café Noël", "cafe noel", {"fold": "accents"}, []),
        ("see https://a.example/x-y now", "see now www.b.example", {"fold": "links"}, []),
        ("AT&amp;T caf&eacute; &#38;c", "AT&T café &c", {"fold": "entities"}, []),
        ("a &lt; b &bogus;", "a<b c", {"fold": "entities", "symbols": True}, [("&bogus;", "c")]),
        ("the colour red", "the color red", {"unit": "char"}, [("colour", "color")]),
    ],
)
def test_it_follows_the_text_options(a, b, options, expected):
    assert changes(a, b, **options) == expected


PIECES = [*"ab1 \n.,-+é\u0301雨ก\u200d\ud800😀½", "&amp;", "&eacute;", "http://"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=60).map("".join)


@given(TEXTS, TEXTS, st.sampled_from([TextOptions(), TextOptions("word", True, FOLDS)]))
def test_the_hunks_add_up_to_both_texts(a, b, options):
    hunks = word_diff(a, b, 1000, options).hunks
    assert "".join(word for hunk in hunks for word in hunk.a) == a
    assert "".join(word for hunk in hunks for word in hunk.b) == b


@given(*[st.lists(st.sampled_from("abcd"), max_size=80).map(" ".join)] * 2)
def test_unmarked_words_are_equal(a, b):
    for hunk in word_diff(a, b, 1000).hunks:
        assert hunk.is_same == ("".join(hunk.a).split() == "".join(hunk.b).split())
    assert changes(a, a) == []


def test_a_long_text_of_few_words_shows_just_its_edits_and_its_moved_passage():
    a = random.Random(0).choices([f"w{n}" for n in range(50)], k=30_000)
    b = ["new" if at % 100 == 50 else word for at, word in enumerate(a[20:])] + a[:20]
    found = changes(" ".join(a), " ".join(b), 30_000)
    edits = [(word, "new") for word in a[70::100]]
    assert found == [(" ".join(a[:20]), ""), *edits, ("", " ".join(a[:20]))]


def test_texts_that_only_repeat_themselves_are_aligned_at_their_ends():
    assert changes("ha " * 40_000, "ha " * 20_000 + "ho " + "ha " * 20_000, 50_000) == [("", "ho")]
    shifted = changes("x " + "a b " * 20_000, "y " + "b a " * 20_000, 50_000)
    assert shifted == [("x", "y b"), ("b", "")]


def test_a_cut_is_reported_and_makes_no_difference_of_its_own():
    text = " ".join(map(str, range(100)))
    assert changes(text, f"new {text}", 50) == [("", "new")]
    assert not word_diff(text, text, 99).is_complete
    assert word_diff(text, text, 100).is_complete


def test_a_long_passage_keeps_its_ends():
    assert shortened([f"{n} " for n in range(20)], 2) == ("0 1 ", 16, "18 19 ")
    assert len(shortened(["x" * 10**6], 2)[0]) < 300
