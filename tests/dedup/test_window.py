import random
from collections import Counter
from itertools import compress
from unittest.mock import patch

import pytest

from stream_dedup.dedup.batch import UNDATED, Batch
from stream_dedup.dedup.rule import Rule
from stream_dedup.index.index import summarise
from tests.dedup.streams import (
    DAY,
    SKETCHER,
    START,
    miniature,
    nameless,
    open_engine,
    plain_stream,
    rounds_of,
)


def originals_of(engine, seeds, times):
    verdicts = plain_stream(seeds, times).through(engine)
    engine.commit()
    return [each.status == "original" for each in verdicts]


def test_an_original_matches_for_exactly_one_window():
    with open_engine(None, Rule(window_ms=1000)) as engine:
        assert originals_of(engine, [1] * 4, [0, 999, 1000, 1999]) == [True, False, True, False]


@pytest.fixture
def short_rounds():
    with rounds_of(50):
        yield


def test_two_documents_match_if_their_own_times_are_under_a_window_apart():
    with open_engine(None, Rule(window_ms=1000)) as engine:
        assert originals_of(engine, [1, 2, 2, 2], [5000, 0, 5999, 999]) == [True] * 3 + [False]
        assert originals_of(engine, [1, 1], [4001, 4000]) == [False, True]


@pytest.mark.parametrize("renew", [False, True])
def test_newest_first_drops_as_many_of_each_text_as_oldest_first(renew, short_rounds):
    rng = random.Random(0)
    seeds, times, kept = rng.choices(range(40), k=1000), sorted(rng.sample(range(10**5), 1000)), []
    for step in 1, -1:
        with open_engine(None, Rule(window_ms=3000, renew=renew)) as engine:
            found = originals_of(engine, seeds[::step], times[::step])
        kept.append(Counter(compress(seeds[::step], found)))
    assert kept[0] == kept[1]
    assert 100 < kept[0].total() < 900


@pytest.mark.parametrize("wrong", [[365 * DAY], [10**14], [-START], [365 * DAY] * 40])
def test_a_few_wrong_times_erase_nothing_and_do_not_stop_expiry(wrong, short_rounds):
    wall = patch("time.time_ns", return_value=(START + 1000 * DAY) * 10**6)
    with wall, open_engine(None, Rule(window_ms=200)) as engine:
        originals_of(engine, range(120), range(120))
        originals_of(engine, range(-len(wrong), 0), wrong)
        assert not any(originals_of(engine, range(120), [120] * 120))
        for start in range(120, 3000, 120):
            new = range(start, start + 120)
            assert all(originals_of(engine, new, new))
            assert not any(originals_of(engine, new[::30], [start + 120] * 4))
            assert engine.stats().originals < 700
        assert originals_of(engine, [-1], wrong[:1]) == [wrong[0] < 0]


def test_empty_records_do_not_move_the_watermark(short_rounds):
    with open_engine(None, Rule(window_ms=1000)) as engine:
        originals_of(engine, [1], [0])
        engine.judge(Batch(["beat"] * 500, SKETCHER.sketch_many([""] * 500), ["other"] * 500))
        assert originals_of(engine, [1, 1], [999, 1000]) == [False, True]


def test_a_source_that_is_far_behind_another_keeps_its_originals(short_rounds):
    with open_engine(None, Rule(window_ms=100)) as engine:
        for at in range(0, 2000, 10):
            times = [at] * 2 + [at + DAY] * 8
            assert all(originals_of(engine, range(at, at + 10), times))
            assert at < 50 or originals_of(engine, [at - 50], [at]) == [False]


def test_an_original_from_the_future_ages_from_its_arrival():
    with open_engine(None, Rule(window_ms=200)) as engine:
        for now, is_original in (0, True), (199, False), (200, True):
            with patch("time.time_ns", return_value=(START + now) * 10**6):
                assert originals_of(engine, [1], [10**14]) == [is_original]


def test_local_times_ahead_of_the_wall_clock_expire_and_a_right_one_erases_nothing(short_rounds):
    ahead = 2 * 3_600_000
    with open_engine(None, Rule(window_ms=200)) as engine:
        for now in range(0, 2000, 10):
            with patch("time.time_ns", return_value=(START + now) * 10**6):
                assert all(originals_of(engine, range(now, now + 10), [now + ahead] * 10))
                assert originals_of(engine, [-now - 1, now], [now, now + ahead]) == [True, False]
        assert engine.stats().originals < 400
        assert engine.stats().future_times == 200 * 11


def test_a_record_behind_what_was_reclaimed_is_kept_and_counted(short_rounds):
    with open_engine(None, Rule(window_ms=100)) as engine:
        originals_of(engine, range(500), range(500))
        assert engine.stats().late_times == 0
        assert originals_of(engine, [0, 499], [0, 450]) == [True, False]
        assert engine.stats().late_times == 1


def test_a_second_pass_over_one_period_counts_every_record_that_came_too_late(short_rounds):
    with open_engine(None, Rule(window_ms=100)) as engine:
        originals_of(engine, range(1000), range(1000))
        missed = sum(originals_of(engine, range(700), range(700)))
        assert engine.stats().late_times == missed == 700


def test_an_undated_record_has_the_time_of_the_one_before_or_else_of_the_first():
    undated = UNDATED - START
    with open_engine(None, Rule(window_ms=1000)) as engine:
        assert originals_of(engine, [1, 1, 1, 1], [undated, 0, 999, 1000]) == [
            True,
            False,
            False,
            True,
        ]
        assert originals_of(engine, [2, 3, 4, 4], [DAY, 5000, undated, 5999]) == [True] * 3 + [
            False
        ]


def test_a_match_restarts_the_window_exactly_and_across_restarts(tmp_path):
    for time, original in (0, True), (1, False), (1000, False), (1999, False), (2999, True):
        with open_engine(tmp_path, Rule(window_ms=1000, renew=True)) as engine:
            assert originals_of(engine, [1], [time]) == [original], time


def test_a_renewal_that_was_not_committed_is_undone(tmp_path):
    with open_engine(tmp_path, Rule(window_ms=1000, renew=True)) as engine:
        originals_of(engine, [1, 1], [0, 100])
        for time in 200, 300:
            plain_stream([1], [time]).through(engine)
    with open_engine(tmp_path, Rule(window_ms=1000, renew=True)) as engine:
        verdicts = engine.check(
            nameless(plain_stream([1, 1]).sketches, None, [START + 1100, START + 1099])
        )
        assert [each.status for each in verdicts] == ["original", "duplicate"]


def test_a_million_hits_write_a_handful_of_rows(tmp_path):
    hits = plain_stream([1] * 10_000)
    with open_engine(tmp_path, Rule(window_ms=300_000, renew=True), journal=True) as engine:
        logged = duplicates = 0
        for _ in range(100):
            duplicates += sum(each.duplicate_of == "1" for each in hits.through(engine))
            logged += sum(len(message) for _, message in engine.changelog())
            engine.commit()
            hits.times = [time + 10_000 for time in hits.times]
    assert duplicates == 999_999
    assert summarise(tmp_path).originals <= 4
    assert logged < 100_000


def test_expired_segments_leave_the_disk(tmp_path, short_rounds):
    tables = []
    with miniature(200):
        for start in range(0, 3000, 100):
            numbers = range(start, start + 100)
            # Closed each time, since files are deleted in the background.
            with open_engine(tmp_path, Rule(window_ms=300)) as engine:
                assert all(originals_of(engine, numbers, numbers))
            tables.append(sum(file.stat().st_size for file in tmp_path.rglob("*.sst")))
    assert 300 <= summarise(tmp_path).originals <= 300 + 2 * 50
    assert 0 < max(tables[20:]) < 1.5 * max(tables[5:12])
