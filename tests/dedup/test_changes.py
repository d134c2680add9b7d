"""Sources, versions, forgetting and containment, as the library's user meets them."""

import json
import pickle

import msgspec
import pytest

from stream_dedup import Deduplicator, DocumentError, SettingsError, StateError
from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.rule import Rule
from stream_dedup.index.index import summarise
from tests.dedup.streams import GUARDED, contents, miniature, open_engine, text

STORY, OTHER = text(1), text(2)
EDITED = STORY + " one more"


def test_an_original_from_the_same_source_is_one_again_and_stored_once(tmp_path):
    with Deduplicator(state=tmp_path) as dedup:
        first = dedup.add_many([*"aba"], [STORY] * 3, sources=["t:0:1", "t:0:2", "t:0:1"])
    assert [each.duplicate_of for each in first] == [None, "a", None]
    with Deduplicator(state=tmp_path) as dedup:
        assert dedup.add_many([*"aba"], [STORY] * 3, sources=["t:0:1", "t:0:2", "t:0:1"]) == first
        assert dedup.add("a", STORY).duplicate_of == "a"
    assert summarise(tmp_path).originals == 1


def test_another_id_from_the_same_source_is_no_retry():
    with Deduplicator() as dedup:
        verdicts = dedup.add_many([*"aba"], [STORY] * 3, sources=["reuters"] * 3)
    assert [each.duplicate_of for each in verdicts] == [None, "a", None]


def test_where_verdicts_are_found_by_id_no_document_matches_its_own():
    excerpt, changed = STORY[: len(STORY) * 2 // 3].rpartition(" ")[0], STORY[:-1]
    sketches = GUARDED.sketch_many([STORY, STORY, EDITED, excerpt, changed, STORY])
    with open_engine(None, Rule(contained=0.8, by_id=True)) as engine:
        verdicts = engine.judge(Batch([*"aaaaab"], sketches))
    assert [each.duplicate_of or each.similar_to for each in verdicts] == [None] * 5 + ["a"]


def test_another_text_from_a_known_source_is_judged_as_usual():
    with Deduplicator() as dedup:
        dedup.add_many([*"ab"], [STORY, OTHER], sources=["t:0:1", "t:0:2"])
        assert dedup.add("c", OTHER, source="t:0:1").duplicate_of == "b"
        with pytest.raises(DocumentError, match="a source must be a string, not int"):
            dedup.add("d", STORY, source=7)


def test_a_version_like_its_entry_keeps_its_cluster_and_an_unlike_one_replaces_it():
    with Deduplicator(upsert=True) as dedup:
        first = dedup.add("a", STORY)
        edited = dedup.add("a", EDITED)
        assert (edited.status, edited.cluster, edited.change) == (
            "original",
            first.cluster,
            "changed",
        )
        assert dedup.add("b", STORY).duplicate_of == "a"
        rewritten = dedup.add("a", OTHER)
        assert (rewritten.status, rewritten.cluster != first.cluster) == ("original", True)
        again = dedup.add("b", STORY)
        assert (again.status, again.cluster, again.change) == (
            "original",
            first.cluster,
            "unchanged",
        )
        assert dedup.add("a", EDITED).duplicate_of == "b"
        assert dedup.check(OTHER).status == "original"


@pytest.mark.parametrize("nothing", [None, "", "?!"])
def test_a_version_without_text_forgets_the_entry_in_any_scope(nothing):
    with Deduplicator(upsert=True) as dedup:
        dedup.add("a", STORY, scope="shop")
        deleted = dedup.add("a", nothing)
        assert (deleted.status, deleted.cluster, deleted.change) == ("empty", None, "changed")
        assert dedup.add("b", STORY, scope="shop").status == "original"


def test_every_original_of_an_id_is_forgotten_for_good(tmp_path):
    texts = [text(seed, 20) for seed in range(300)]
    ids = ["same" if number % 3 else number for number in range(300)]
    with miniature(40), Deduplicator(state=tmp_path) as dedup:
        dedup.add_many(ids, texts, scopes=[*"xy" * 150])
        assert [dedup.forget(id) for id in ("same", "same", 0, "0", "sam")] == [1, 0, 1, 0, 0]
    assert sum(summarise(tmp_path).per_scale.values()) == summarise(tmp_path).originals == 99
    with Deduplicator(0.6, state=tmp_path) as dedup:
        found = [each.duplicate_of for each in dedup.check_many(texts, scopes=[*"xy" * 150])]
    assert found == [None if id in ("same", 0) else str(id) for id in ids]


def test_a_renewed_original_is_forgotten_whole():
    with Deduplicator(window="100s", renew=True) as dedup:
        dedup.add_many([*"abc"], [STORY] * 3, times=[0, 40, 60])
        dedup.forget("a")
        assert dedup.check(STORY, time=61).status == "original"


def test_forgotten_originals_do_not_crowd_out_the_live_one():
    with miniature(6), Deduplicator() as dedup:
        for _ in range(40):
            dedup.forget("a")
            assert dedup.add("a", STORY).status == "original"
        assert [each.duplicate_of for each in dedup.check_many([STORY, EDITED])] == ["a", "a"]


def test_checked_documents_are_not_compared_with_each_other():
    with Deduplicator(window="1h") as dedup:
        dedup.add("a", STORY, time=0)
        verdicts = dedup.check_many([OTHER, OTHER, STORY, STORY], times=[0, 0, 3600, 3599])
    assert [each.duplicate_of for each in verdicts] == [None, None, None, "a"]


def test_readers_share_a_state_and_leave_it_untouched(tmp_path):
    with miniature(20), Deduplicator(state=tmp_path) as dedup:
        dedup.add_many(range(100), map(text, range(100)))
    (tmp_path / "rocksdb" / "000999.sst").write_bytes(b"left by a kill")
    before = contents(tmp_path)
    with (
        miniature(20),
        Deduplicator(state=tmp_path, read_only=True) as first,
        Deduplicator(0.5, state=tmp_path, read_only=True) as second,
    ):
        assert first.check(EDITED).duplicate_of == second.check(EDITED).duplicate_of == "1"
        for change in lambda: first.add("a", OTHER), lambda: first.forget(1):
            with pytest.raises(StateError, match="read-only; use check"):
                change()
        assert first.check(OTHER).duplicate_of == "2"
    assert summarise(tmp_path).originals == 100
    assert contents(tmp_path) == before


def test_a_reader_keeps_its_view_while_a_writer_replaces_the_files(tmp_path):
    texts = [text(seed, 20) for seed in range(600)]
    with miniature(20), Deduplicator(window="100s", state=tmp_path) as writer:
        writer.add_many(range(100), texts[:100], times=[0] * 100)
        with Deduplicator(window="forever", state=tmp_path, read_only=True) as reader:
            for start in range(100, 600, 100):
                writer.add_many(range(100), texts[start:][:100], times=[start] * 100)
            statuses = [each.status for each in reader.check_many(texts)]
    assert statuses == ["duplicate"] * 100 + ["original"] * 500


def test_read_only_needs_a_state_with_the_same_settings(tmp_path):
    with pytest.raises(SettingsError, match="needs a state"):
        Deduplicator(read_only=True)
    with pytest.raises(StateError, match="holds no index"):
        Deduplicator(state=tmp_path, read_only=True)
    assert not list(tmp_path.iterdir())
    Deduplicator(state=tmp_path).close()
    with pytest.raises(StateError, match="shingle is 3 there and 2 here"):
        Deduplicator(state=tmp_path, read_only=True, shingle=2)


def test_a_part_is_a_duplicate_of_its_whole_and_never_the_reverse():
    wholes = [text(seed, 200).split() for seed in range(100)]
    parts = [" ".join(words[30:160]) for words in wholes]
    wholes = [" ".join(words) for words in wholes]
    with Deduplicator(contained=0.9) as dedup:
        dedup.add_many(range(100), wholes)
        verdicts = dedup.add_many(range(100, 200), parts)
        copy = dedup.check(wholes[0] + " more")
    assert sum(each.duplicate_of == str(at) for at, each in enumerate(verdicts)) >= 98
    found = next(each for each in verdicts if each.contained)
    assert found.similarity < 0.8 and 0.9 <= found.contained <= 1
    assert json.loads(msgspec.json.encode(found))["contained"] == found.contained
    assert pickle.loads(pickle.dumps(found)) == found
    assert (copy.duplicate_of, copy.contained) == ("0", None)
    assert b"contained" not in msgspec.json.encode(copy)
    with Deduplicator(contained=0.9) as dedup:
        statuses = {each.status for each in dedup.add_many(range(200), parts + wholes)}
    assert statuses == {"original"}


def test_a_text_with_a_quarter_of_its_own_is_not_contained():
    wholes = [text(seed, 200) for seed in range(100)]
    parts = [
        " ".join(each.split()[:120]) + " " + text(1000 + n, 40) for n, each in enumerate(wholes)
    ]
    with Deduplicator(contained=0.9) as dedup:
        assert {each.status for each in dedup.add_many(range(200), wholes + parts)} == {"original"}
