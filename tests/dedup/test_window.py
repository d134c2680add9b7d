import pytest

from stream_dedup.dedup.clock import wall_clock
from stream_dedup.dedup.rule import Rule
from stream_dedup.index.index import summarise
from tests.dedup.streams import DAY, START, miniature, nameless, open_engine, plain_stream


def originals_of(engine, seeds, times):
    verdicts = plain_stream(seeds, times).through(engine)
    engine.commit()
    return [each.status == "original" for each in verdicts]


def test_an_original_matches_for_exactly_one_window():
    with open_engine(None, Rule(window_ms=1000)) as engine:
        assert originals_of(engine, [1] * 4, [0, 999, 1000, 1999]) == [True, False, True, False]


def test_a_late_record_is_judged_counted_and_indexed_at_the_clock():
    with open_engine(None, Rule(window_ms=1000)) as engine:
        assert originals_of(engine, [1, 2, 2], [5000, 0, 5999]) == [True, True, False]
        assert engine.stats().late_times == 1


def test_a_future_time_is_counted_and_leaves_the_clock():
    present = wall_clock() - START
    with open_engine(None, Rule(window_ms=DAY)) as engine:
        times = [present, present + 2 * DAY, present]
        assert originals_of(engine, [1, 2, 1], times) == [True, True, False]
        assert engine.stats().future_times == 1


def test_a_short_window_allows_a_tenth_of_itself_ahead():
    present = wall_clock() - START
    with open_engine(None, Rule(window_ms=60_000)) as engine:
        originals_of(engine, [1, 2], [present + 5000, present + 280_000])
        assert engine.stats().future_times == 1


def test_a_first_record_from_the_future_stays_for_one_window():
    with open_engine(None, Rule(window_ms=1000)) as engine:
        assert originals_of(engine, [1], [10**14]) == [True]
        assert originals_of(engine, [1] * 3, [0, 999, 1000]) == [False, False, True]


def test_a_duplicate_moves_the_stored_clock(tmp_path):
    with open_engine(tmp_path, Rule(window_ms=1000)) as engine:
        originals_of(engine, [1, 2], [0, 500])
        assert originals_of(engine, [2], [1200]) == [False]
    with open_engine(tmp_path, Rule(window_ms=1000)) as engine:
        assert originals_of(engine, [1], [1]) == [True]


def test_a_longer_window_does_not_bring_back_what_has_expired(tmp_path):
    with open_engine(tmp_path, Rule(window_ms=1000)) as engine:
        originals_of(engine, [1, 2, 3], [0, 500, 1200])
    with open_engine(tmp_path, Rule(window_ms=None)) as engine:
        assert originals_of(engine, [1, 2], [5000, 5000]) == [True, False]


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
    assert summarise(tmp_path).originals <= 3
    assert logged < 100_000


def test_expired_segments_leave_the_disk(tmp_path):
    tables = []
    with miniature(200):
        for start in range(0, 3000, 100):
            numbers = range(start, start + 100)
            # Closed each time, since files are deleted in the background.
            with open_engine(tmp_path, Rule(window_ms=300)) as engine:
                assert all(originals_of(engine, numbers, numbers))
            tables.append(sum(file.stat().st_size for file in tmp_path.rglob("*.sst")))
    assert summarise(tmp_path).originals == 300
    assert 0 < max(tables[20:]) < 1.5 * max(tables[5:12])


@pytest.mark.parametrize("later", [Rule(window_ms=10_000, renew=True), Rule(window_ms=None)])
def test_with_renewal_a_longer_window_brings_back_nothing_and_loses_nothing(tmp_path, later):
    with open_engine(tmp_path, Rule(window_ms=1000, renew=True)) as engine:
        originals_of(engine, [1, 2, 2, 3], [0, 0, 400, 1200])
    with open_engine(tmp_path, later) as engine:
        assert originals_of(engine, [1, 2], [1300, 1300]) == [True, False]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_mistyped_year_is_named_once_many_records_fall_behind_it(tmp_path, restarts):
    warnings, year = [], 365 * DAY
    engine = open_engine(tmp_path, warn=warnings.append)
    originals_of(engine, [1, 2, 3, 4], [0, 1, year, 2])
    if restarts:
        engine.close()
        engine = open_engine(tmp_path, warn=warnings.append)
    with engine:
        originals_of(engine, range(10, 15), range(10, 15))
        assert not warnings
        for _ in range(2):
            originals_of(engine, range(20, 50), range(20, 50))
    [warning] = warnings
    assert "record '3' moved the clock to 2024-11-13T22:13:20Z" in warning


def test_a_sparse_stream_in_order_gets_no_warning():
    warnings = []
    with open_engine(None, warn=warnings.append) as engine:
        originals_of(engine, range(100), [n // 30 * 10 * DAY + n for n in range(100)])
    assert not warnings
