import tempfile
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import stream_dedup
from stream_dedup import Deduplicator, DocumentError, SettingsError, Sketcher, Verdict
from tests.dedup.streams import text

STORY = text(1)
EDITED = STORY + " one more"


@pytest.fixture
def dedup():
    with Deduplicator() as opened:
        yield opened


def test_every_public_name_can_be_imported():
    assert [getattr(stream_dedup, name).__name__ for name in dir(stream_dedup)] == sorted(
        stream_dedup.__all__
    )
    assert not hasattr(stream_dedup, "Engine")


def test_the_three_verdicts(dedup):
    original, duplicate = dedup.add("a", STORY), dedup.add("b", EDITED)
    assert original == Verdict("original", None, None, original.cluster)
    assert len(bytes.fromhex(original.cluster)) == 8
    assert duplicate == Verdict("duplicate", "a", duplicate.similarity, original.cluster)
    assert 0.94 < duplicate.similarity < 1
    assert dedup.add("c", STORY).similarity == 1
    assert dedup.add_many(["d", "e", "f"], ["?!", None, {}]) == [Verdict("empty")] * 3


def test_the_most_similar_original_wins():
    base = text(2, 400).split()
    first, second, near_second = base[:300], base[50:350], base[30:330]
    with Deduplicator(require=()) as dedup:
        verdicts = dedup.add_many(["a", "b", "c"], map(" ".join, [first, second, near_second]))
    assert [each.duplicate_of for each in verdicts] == [None, None, "b"]


def test_check_remembers_nothing_and_leaves_the_clock():
    with Deduplicator(window="1h") as dedup:
        assert dedup.check(STORY, time=0) == dedup.add("a", STORY, time=0)
        assert dedup.check(STORY, time=3600).status == "original"
        assert dedup.check(STORY, time=3599).duplicate_of == "a"


def test_a_scope_is_the_same_in_any_normal_form(dedup):
    composed, decomposed = "Z\u00fcrich", "Zu\u0308rich"
    verdicts = dedup.add_many(["a", "b"], [STORY] * 2, scopes=[decomposed, composed])
    assert verdicts[1].duplicate_of == dedup.check(STORY, scope=decomposed).duplicate_of == "a"


def test_scopes_have_their_own_originals_and_clusters(dedup):
    verdicts = dedup.add_many([1, 2, 3, 4], [STORY] * 4, scopes=["x", "", None, ""])
    assert [each.duplicate_of for each in verdicts] == [None, None, None, "2"]
    assert len({each.cluster for each in verdicts}) == 3


def test_a_cluster_depends_on_the_content_and_not_on_the_id(dedup):
    with Deduplicator() as other:
        assert other.add("z", STORY.upper()).cluster == dedup.add("a", STORY).cluster
    assert dedup.add("a", text(2)).cluster != dedup.check(STORY).cluster


@pytest.mark.parametrize("id", ["", "half \ud83d", "a\0b\n", "é" * 100_000, 2**70, np.int64(7)])
def test_an_id_comes_back_whole(dedup, id):
    dedup.add(id, STORY)
    assert dedup.add("b", STORY).duplicate_of == str(id)


def test_sets_whose_weights_differ_by_more_than_the_threshold_never_match():
    whole = {f"f{n}": 1.0 for n in range(50)}
    for seed in range(12):
        with Deduplicator(sketcher=Sketcher(seed=seed)) as dedup:
            dedup.add("a", whole)
            assert dedup.add("b", dict.fromkeys(whole, 0.799)).status == "original"


@pytest.mark.parametrize(
    "settings", [{"scales": 2}, {"scales": 10, "tau": 3}, {"scales": 1, "typical_weight": 100}]
)
def test_other_scales_find_copies_both_longer_and_shorter(settings):
    long = [text(size, size) for size in range(60, 200)]
    short = [each[: len(each) * 19 // 20] for each in long]
    for first, second in (long, short), (short, long):
        with Deduplicator(0.7, sketcher=Sketcher(require=(), **settings)) as dedup:
            dedup.add_many(range(140), first)
            assert {each.status for each in dedup.add_many(range(140), second)} == {"duplicate"}


def test_times_may_be_datetimes_or_seconds():
    noon = datetime(2025, 3, 1, 12, tzinfo=UTC)
    times = [noon, datetime(2025, 3, 1, 12, 59), noon.timestamp() + 3599.999, noon + timedelta(1)]
    with Deduplicator(window=timedelta(hours=1)) as dedup:
        verdicts = dedup.add_many(range(4), [STORY] * 4, times=times)
    assert [each.duplicate_of for each in verdicts] == [None, "0", "0", None]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"documents": [STORY, {"x": -1}]}, DocumentError, "document 1: the weight of 'x'"),
        ({"ids": ["a", None]}, DocumentError, "document 1: an id must be"),
        ({"ids": ["a"]}, ValueError, "1 ids for 2 documents"),
        ({"ids": "ab"}, TypeError, "ids must be a sequence"),
        ({"scopes": ["x", 5]}, DocumentError, "document 1: a scope must be"),
        ({"times": [0, float("nan")]}, DocumentError, "document 1: a time must be"),
        ({"times": [0, 1_740_787_320_000]}, DocumentError, "seconds since the epoch"),
        ({"times": [0, 10**400]}, DocumentError, "seconds since the epoch"),
    ],
)
def test_a_bad_call_says_why_and_remembers_nothing(dedup, arguments, error, message):
    with pytest.raises(error, match=message):
        dedup.add_many(**{"ids": ["a", "b"], "documents": [STORY, EDITED], **arguments})
    assert dedup.check(STORY).status == dedup.check(STORY, scope="x").status == "original"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"threshold": 0.2}, "threshold must be a number from 0.25 to 1"),
        ({"threshold": float("nan")}, "threshold must be"),
        ({"window": "7"}, "window must be a positive duration"),
        ({"window": "1M"}, "window must be a positive duration"),
        ({"memory": "lots"}, "memory must be a size"),
        ({"memory": "1MB"}, "memory must be at least 16MB"),
        ({"shingle": 2, "sketcher": Sketcher()}, "not to both"),
        ({"sketcher": Sketcher(bits=1)}, "bands of 11 bits, and the index needs 16"),
        ({"sketcher": Sketcher(block=2)}, "needs whole samples"),
        ({"sketcher": Sketcher(alpha=0.9), "threshold": 0.5}, "may share none"),
    ],
)
def test_bad_settings_are_refused_before_a_folder_is_made(tmp_path, settings, message):
    with pytest.raises(SettingsError, match=message):
        Deduplicator(state=tmp_path / "state", **settings)
    assert not (tmp_path / "state").exists()


def test_threads_agree_on_one_original_for_each_text(dedup):
    texts = [text(seed) for seed in range(50)]
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda name: [dedup.add(name, each) for each in texts], "abcd"))
    for verdicts in zip(*runs, strict=True):
        assert sorted(each.status for each in verdicts) == ["duplicate"] * 3 + ["original"]


def test_without_state_nothing_is_left_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    closed, forgotten = Deduplicator(), Deduplicator()
    assert len(list(tmp_path.iterdir())) == 2
    closed.close()
    closed.close()
    del forgotten
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="closed"):
        closed.add("a", STORY)
