"""The guard on facts: what it keeps apart, what it lets match, and its plain twin."""

import pickle
import random
import string

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xxhash import xxh64_hexdigest

from stream_dedup import Fields, Sketcher
from stream_dedup.features._extract import PinnedDocuments
from stream_dedup.sketch._kernel import PATHS, Kernel
from tests.features.texts import marked_up, text_options, texts
from tests.specification.guards import guarded_row, row_difference

FACTS, WORDS = Sketcher(require="facts"), Sketcher(require="words")
STORY = (
    "The committee in Ashford has approved the plan to rebuild the footbridge over the weir, which "
    "was closed after the floods two winters ago. Work will start on 14 March and is expected to "
    "take most of a year, because the piers can only be reached while the river is low. Walkers "
    "will be sent along the towpath in the meantime, and a temporary ferry will run from Bexley to "
    "Colton on market days. The cost of 2.5 million will be shared between the county and the "
    "water company, which owns the land on both banks."
)
VOCABULARY = ["the", "of", "a", "Ash", "Birch", "7", "1.5", "not", "two", "ferry", "中", "Éa", "éa"]


def difference(earlier, later, sketcher=FACTS):
    a, b = sketcher.sketch_many([earlier, later])
    found = sketcher.difference(a, b)
    assert found == row_difference(a.settings, a.row, b.row, 0.8, sketcher._content_guard)
    return found


def edited(*changes):
    text = STORY
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def prose(seed, count):
    """Small letters only, with a few words as common as they are in English."""
    rng = random.Random(seed)
    made_up = ["".join(rng.choices(string.ascii_lowercase, k=7)) for _ in range(count)]
    return [rng.choice(["the", "the", "of", "and", *[word] * 16]) for word in made_up]


@settings(max_examples=400)
@given(st.lists(texts | marked_up | st.sampled_from(VOCABULARY), max_size=3), text_options)
def test_the_tables_equal_their_specification_on_every_path(parts, options):
    sketcher = Sketcher(16, require="facts", **options)
    for document in "".join(parts), Fields((part, 1) for part in parts):
        expected = guarded_row(document, sketcher.settings, with_facts=True)
        for path in PATHS:
            pinned = PinnedDocuments(sketcher._extractor, [document])
            rows, [tables] = Kernel(sketcher.settings, path).sketch_documents(pinned, True)
            assert rows + tables == expected


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.sampled_from([20, 100, 1500]), st.sampled_from([FACTS, WORDS]))
def test_the_check_equals_its_specification(seed, length, sketcher):
    rng, earlier = random.Random(seed), prose(seed, length)
    earlier[::9] = rng.choices(VOCABULARY, k=len(earlier[::9]))
    later = earlier.copy()
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, gone, new = rng.randrange(length), *rng.choices([0, 0, 1, 1, 2, length // 4], k=2)
        later[at : at + gone] = rng.choice([prose(at, new), rng.choices(VOCABULARY, k=new)])
    difference(" ".join(earlier), " ".join(later) + " end", sketcher)


def test_the_bytes_are_fixed():
    assert xxh64_hexdigest(FACTS.sketch(STORY + " Éa éa 中 не").to_bytes()) == "d367bbc1fe7ca553"


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (edited("14 March", "15 March"), "numbers"),
        (edited("2.5", "2,5"), "numbers"),
        (edited("two winters", "three winters"), "numbers"),
        (edited("14 March", "15 March", "banks", "banks, 3 and 4"), "numbers"),
        (edited("Ashford", "Dartford"), "names"),
        (edited("Ashford", "Royal Tunbridge Wells"), "names"),
        (edited("Bexley to Colton", "Colton to Bexley"), "names"),
        (edited("has approved", "has not approved"), "negation"),
        (edited("is expected", "isn't expected"), "negation"),
        (edited("sent along the towpath", "asked to stay away"), "passage"),
        (STORY + " ".join(prose(0, 33)), "addition"),
    ],
)
def test_a_text_that_says_something_else_is_no_copy(later, expected):
    assert difference(STORY, later) == expected
    assert difference(STORY, later, WORDS) == expected


@pytest.mark.parametrize(
    ("later", "strictly"),
    [
        (STORY.upper(), None),
        (STORY.lower(), None),
        (f"UPDATE: {STORY} Read more on our website.", None),
        (STORY.partition(" The cost")[0], None),
        (" ".join(each + "." for each in STORY.split(". ")[::-1]), None),
        (edited("expected", "likely"), "words"),
        (edited("expected", "likely").upper(), "words"),
        (edited("footbridge", "foot bridge"), "words"),
        (edited("footbridge", "footbrige", "piers", "peirs", "temporary", "temprary"), "words"),
        (edited("expected", "likely") + " Read more on our website.", "words"),
        (STORY + " ".join(prose(0, 32)), "addition"),
    ],
)
def test_a_light_edit_is_a_copy_unless_every_word_counts(later, strictly):
    assert difference(STORY, later) is None
    assert difference(STORY, later, WORDS) == strictly


def test_any_one_ordinary_word_may_be_changed():
    words = STORY.split()
    for at, word in enumerate(words):
        if word.isalpha() and word.islower() and word not in ("two", "million"):
            later = " ".join([*words[:at], "quite", *words[at + 1 :]])
            assert (difference(STORY, later), difference(STORY, later, WORDS)) == (None, "words")


@pytest.mark.parametrize("times", [1, 7, 8, 9, 16, 32])
@pytest.mark.parametrize(
    ("old", "new", "expected"), [("Ash", "Elm", "names"), ("5", "7", "numbers")]
)
def test_a_change_is_seen_however_often_it_is_made(times, old, new, expected):
    template = prose(1, 2000)
    template[: 50 * times : 50] = ["{0}"] * times
    assert difference(*(" ".join(template).format(each) for each in (old, new))) == expected


@pytest.mark.parametrize("length", [100, 1000, 5000])
def test_in_a_text_of_any_length_a_part_may_be_omitted_but_not_replaced(length):
    words, cut = prose(2, length), length // 10
    assert difference(" ".join(words), " ".join(words[cut:])) is None
    assert difference(" ".join(words), " ".join(prose(3, cut) + words[cut:])) == "passage"


def test_in_a_script_without_case_every_word_may_be_a_name():
    assert difference("他今天去北京开会", "他今天去南京开会") == "names"
    assert difference("Она едет завтра в Омск", "Она едет сегодня в Омск") is None
    assert difference("Она едет завтра в Омск", "Она едет завтра в Томск") == "names"


def test_what_is_folded_away_is_no_difference():
    sketcher = Sketcher(require="facts", fold=["numbers", "links"], unit="char")
    assert difference(STORY + " https://a.example/1", edited("14", "15"), sketcher) is None
    assert difference(STORY, edited("Ashford", "Dartford"), sketcher) == "names"


def test_only_a_sketcher_that_asks_for_the_guard_has_it():
    bare, guarded = Sketcher().sketch(STORY), FACTS.sketch(STORY)
    assert (len(bare.to_bytes()), guarded.row[:404]) == (416, bare.row)
    assert FACTS.from_bytes(guarded.to_bytes()) == pickle.loads(pickle.dumps(guarded)) == guarded
    assert FACTS.refusing_guard(guarded, FACTS.sketch(edited("14", "15"))) == "facts"
    assert FACTS.difference(bare, guarded) is None
    assert FACTS.difference(bare, FACTS.sketch("UPDATE: " + STORY)) == "unverified"
