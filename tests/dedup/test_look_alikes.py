"""What the filter does with a document that reaches the threshold but says something else."""

import pytest

from stream_dedup import Deduplicator, Sketcher
from tests.sketch.test_facts import STORY, edited

OTHER_DAY, TYPO = edited("14 March", "15 March"), edited("towpath", "towpth")


def outcomes(dedup, *documents):
    verdicts = dedup.add_many([*"abcdef"][: len(documents)], documents)
    return [each.duplicate_of or each.difference for each in verdicts]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [None, "numbers", "a"]),
        ({"sketcher": Sketcher(shingle=2)}, [None, "numbers", "a"]),
        ({"require": "words"}, [None, "numbers", "words"]),
        ({"require": "figures"}, [None, "numbers", "a"]),
        ({"require": ()}, [None, "a", "a"]),
        ({"sketcher": Sketcher(require=())}, [None, "a", "a"]),
        ({"require": "heading"}, [None, "heading", "heading"]),
        ({"preset": "code"}, [None, "a", "a"]),
        ({"preset": "code", "require": "facts"}, [None, "numbers", "a"]),
    ],
)
def test_facts_is_the_default_and_naming_a_guard_replaces_it(options, expected):
    with Deduplicator(**options) as dedup:
        assert outcomes(dedup, STORY, OTHER_DAY, TYPO) == expected


def test_a_look_alike_is_an_original_that_names_the_other():
    with Deduplicator() as dedup:
        first, kept, copy = dedup.add_many([*"abc"], [STORY, OTHER_DAY, "UPDATE: " + OTHER_DAY])
    assert (kept.status, kept.duplicate_of, kept.similar_to) == ("original", None, "a")
    assert 0.85 < kept.similarity < 1
    assert (copy.duplicate_of, copy.similar_to, copy.difference) == ("b", None, None)
    assert first.cluster != kept.cluster == copy.cluster


def test_a_look_alike_with_the_same_weighted_set_has_its_own_cluster(tmp_path):
    texts = [STORY, edited("2.5", "2,5"), edited("2.5", "2:5")]
    with Deduplicator(state=tmp_path) as dedup:
        verdicts = dedup.add_many([*"abc"], texts)
    assert [each.similarity for each in verdicts] == [None, 1, 1]
    with Deduplicator(state=tmp_path) as dedup:
        clusters = [each.cluster for each in dedup.check_many(texts)]
    assert clusters == [each.cluster for each in verdicts]
    assert len(set(clusters)) == 3


def test_a_retry_names_the_same_look_alike():
    texts = [STORY, OTHER_DAY, edited("14 March", "16 March")]
    with Deduplicator() as dedup:
        first, again = (dedup.add_many([*"abc"], texts, sources=[*"xyz"]) for _ in range(2))
    assert first == again


def test_the_guard_can_be_switched_on_and_off_for_a_state(tmp_path):
    with Deduplicator(state=tmp_path, require=()) as dedup:
        dedup.add("old", STORY)
    with Deduplicator(state=tmp_path, require="facts") as dedup:
        assert outcomes(dedup, STORY, TYPO, "UPDATE: " + TYPO) == ["old", "unverified", "b"]
    with Deduplicator(state=tmp_path, require=()) as dedup:
        assert outcomes(dedup, TYPO, OTHER_DAY) == ["b", "old"]


def test_in_a_crowd_of_notices_each_is_named_and_each_copy_is_found():
    notices = [STORY * 3 + f" Your reference is {number}." for number in range(500)]
    with Deduplicator() as dedup:
        verdicts = dedup.add_many(range(500), notices)
        copies = dedup.check_many(each.replace("reference", "referance") for each in notices)
    assert [each.difference for each in verdicts] == [None] + ["numbers"] * 499
    assert [each.duplicate_of for each in copies] == [str(number) for number in range(500)]


def test_a_new_version_that_says_something_else_replaces_the_old_one():
    with Deduplicator(upsert=True) as dedup:
        dedup.add_many(["a", "a"], [STORY, OTHER_DAY])
        assert outcomes(dedup, OTHER_DAY, OTHER_DAY, STORY) == [None, "a", "numbers"]
