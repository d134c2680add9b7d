"""Many pages of one template."""

import random

import pytest

from stream_dedup import Sketcher
from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.rule import choose_margin
from tests.dedup.streams import GUARDED, SKETCHER, open_engine, words


def judge(engine, pages):
    ids = [str(number) for number in range(len(pages))]
    return engine.judge(Batch(ids, SKETCHER.sketch_many(map(" ".join, pages))))


def test_pages_of_one_template_stay_apart_and_their_copies_are_found():
    rng = random.Random(1)
    template = words(rng, 150)
    pages = [template + words(rng, 50) for _ in range(3000)]
    with open_engine(None) as engine:
        assert {each.status for each in judge(engine, pages)} == {"original"}
        assert engine.stats().crowded > 1500
        copies = judge(engine, [page[:-4] + words(rng, 4) for page in pages])
    assert [each.duplicate_of for each in copies] == [str(number) for number in range(3000)]


def test_unrelated_texts_without_numbers_or_names_are_no_crowd():
    rng = random.Random(1)
    texts = [" ".join("".join(rng.choices("bcdfg", k=9)) for _ in range(30)) for _ in range(100)]
    with open_engine(None) as engine:
        engine.judge(Batch([*map(str, range(100))], GUARDED.sketch_many(texts)))
        assert engine.stats().crowded == 0


def test_an_exact_repeat_is_found_however_crowded_its_buckets():
    rng = random.Random(2)
    template = words(rng, 180)
    pages = [template + words(rng, 26) for _ in range(3000)]
    with open_engine(None) as engine:
        first, again = judge(engine, pages), judge(engine, pages)
    for number, (before, after) in enumerate(zip(first, again, strict=True)):
        if before.status == "original":
            assert (after.duplicate_of, after.similarity) == (str(number), 1)


@pytest.mark.parametrize(("own_words", "most_lost"), [(45, 0.001), (35, 0.01)])
def test_few_pages_are_lost_to_the_best_of_many_estimates(own_words, most_lost):
    """With 210 shared features, any two pages have similarity 0.70 or 0.75."""
    rng, lost = random.Random(own_words), 0
    for _ in range(8):
        template = words(rng, 212)
        with open_engine(None) as engine:
            verdicts = judge(engine, [template + words(rng, own_words) for _ in range(2000)])
        lost += sum(each.status == "duplicate" for each in verdicts)
    assert lost / 16_000 < most_lost


@pytest.mark.parametrize("threshold", [0.25, 0.8, 0.999, 1])
def test_one_candidate_needs_no_margin_and_an_exact_repeat_clears_any(threshold):
    required = choose_margin(Sketcher().settings, threshold).required
    assert required[0] == required[1] == threshold
    assert list(required) == sorted(required)
    assert required[-1] <= 1
