"""Sealing and merging, which are spread over the batches that follow."""

from unittest.mock import patch

import pytest

from stream_dedup.index.database import Database
from stream_dedup.index.segments import _PACE
from tests.dedup.streams import miniature, nameless, open_engine, plain_stream

STREAM = plain_stream(range(1400))


def segments_of(engine):
    return engine._index().manifest.segments


def assert_finds_all(engine, count):
    verdicts = engine.check(nameless(STREAM[: count + 1].sketches, None, STREAM.times[: count + 1]))
    assert [each.duplicate_of for each in verdicts] == [*STREAM.ids[:count], None]
    found = engine._index().find([id.encode() for id in STREAM.ids])
    assert {entry.id.decode() for _, entry in found} == set(STREAM.ids[:count])


@pytest.mark.parametrize("filter_bytes", [2**20, 14_000], ids=["ample", "short"])
def test_short_runs_finish_a_merge_and_find_everything_meanwhile(tmp_path, filter_bytes):
    unwritten = []
    with miniature(60, filter_bytes, low_bits=6):
        for start in range(200, 440, 40):
            with open_engine(tmp_path) as engine:
                STREAM[start if start > 200 else 0 : start + 40].through(engine)
                engine.commit()
                # Parts that no commit names are written again.
                STREAM[start + 40 : start + 80].through(engine)
                engine.rollback()
                assert_finds_all(engine, start + 40)
                unwritten.append(segments_of(engine)[0].unwritten)
                segments = engine._index()._segments._on_disk()
                room = min(filter_bytes, sum(each.bloom_bytes for each in segments))
                # Each of a merge's four inputs may hold a part that is only half taken over.
                assert 0 < sum(each.memory_bytes for each in segments) <= room + 4 * 750
        with open_engine(tmp_path, read_only=True) as engine:
            assert segments_of(engine)[0].size == 240
            assert_finds_all(engine, 440)
    assert len(set(unwritten)) > 2
    assert unwritten[-1] == 0


def test_no_batch_writes_much_and_the_segments_stay_few():
    files, most_files, most_segments, load = [], 0, 0, Database.load

    def counted(*arguments):
        files.append(load(*arguments))

    with (
        miniature(40, pace=_PACE),
        patch.object(Database, "load", counted),
        open_engine(None) as engine,
    ):
        for start in range(0, 1390, 10):
            files.clear()
            STREAM[start : start + 10].through(engine)
            most_files = max(most_files, len(files))
            most_segments = max(most_segments, len(segments_of(engine)))
        assert max(each.size for each in segments_of(engine)) >= 16 * 40
        assert_finds_all(engine, 1390)
    assert most_files <= 2
    assert most_segments <= 8  # of 34 that were sealed


@pytest.mark.parametrize("step", [1, 2, 13])
@pytest.mark.parametrize("revoked", [0, 1, 3, 6, 8, 12])
def test_a_revoked_commit_leaves_the_tail_as_it_was(tmp_path, step, revoked):
    with open_engine(tmp_path) as engine:
        for start in range(0, 13, step):
            STREAM[start : min(start + step, 13)].through(engine)
            engine.commit()
        STREAM[500 : 500 + revoked].through(engine)
        engine.commit(token=STREAM)
        engine.rollback(STREAM)
        assert engine.stats().originals == 13
        STREAM[13:14].through(engine)
        engine.commit()
    with open_engine(tmp_path) as engine:
        assert_finds_all(engine, 14)
