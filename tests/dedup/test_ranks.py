"""A copy that outranks its original replaces it, and a forced record is always an original."""

import pytest

from stream_dedup import Deduplicator, DocumentError, Verdict
from stream_dedup.dedup.batch import Batch, Edit, prepare
from stream_dedup.dedup.rule import Rule
from tests.dedup.streams import GUARDED, START, open_engine, text

STORY = text(1, 200).replace("w", "word")
BLOG, WIRE, AGENCY = f"{STORY} via a blog", STORY, f"update {STORY}"


def brief(verdict):
    return verdict.status, verdict.duplicate_of, verdict.replaces


def judge(engine, id, document, rank=None, *, source=None, forced=False, edit=None):
    batch = Batch([id], None, None, [START], [source], edit and [edit], documents=[document])
    batch.ranks, batch.forced = [rank], [forced]
    return engine.judge(prepare(batch, GUARDED))[0]


def test_the_best_copy_keeps_the_cluster_and_is_named_from_then_on(tmp_path):
    with Deduplicator(state=tmp_path) as dedup:
        blog = dedup.add("blog", BLOG)
        assert brief(dedup.check(WIRE, rank=-5)) == ("original", None, "blog")
        wire = dedup.add("wire", WIRE, rank=-5)
    with Deduplicator(state=tmp_path) as dedup:
        later = dedup.add_many(
            list("abcd"), [BLOG, WIRE, AGENCY, BLOG], ranks=[float("nan"), -5, 2, 1]
        )
    assert brief(wire) == ("original", None, "blog") and wire.passes and wire.similarity > 0.9
    assert list(map(brief, later)) == [
        ("duplicate", "wire", None),
        ("duplicate", "wire", None),
        ("original", None, "wire"),
        ("duplicate", "c", None),
    ]
    assert {each.cluster for each in (wire, *later)} == {blog.cluster}


def test_a_retry_of_any_original_gets_its_first_verdict():
    records = ["a", "b", "c"], [BLOG, WIRE, AGENCY]
    with Deduplicator() as dedup:
        first = dedup.add_many(*records, ranks=[1, 2, 3], sources=["0", "1", "2"])
        assert [each.replaces for each in first] == [None, "a", "b"]
        assert dedup.add_many(*records, ranks=[1, 2, 3], sources=["0", "1", "2"]) == first


def test_a_text_that_the_better_copy_lacks_is_not_dropped():
    whole = f"{STORY} {' '.join(['and more'] * 17)}"
    with Deduplicator() as dedup:
        first = dedup.add("whole", whole)
        assert dedup.add("cut", STORY, rank=1).replaces == "whole"
        again = dedup.add("again", whole)
    assert (again.status, again.similar_to) == ("original", "cut")
    assert again.cluster != first.cluster


@pytest.mark.parametrize("rank", ["7", float("inf"), 10**400, [1]])
def test_a_rank_must_be_a_number(rank):
    with Deduplicator() as dedup, pytest.raises(DocumentError, match="document 1: a rank must be"):
        dedup.add_many(["a", "b"], [BLOG, WIRE], ranks=[1, rank])


@pytest.mark.parametrize("rule", [Rule(upsert=True), Rule(by_id=True, keeps_verdicts=True)])
def test_the_stored_verdict_of_a_replaced_document_is_duplicate(rule, early_reclaiming):
    with open_engine(None, rule) as engine:
        judge(engine, "blog", BLOG, 1)
        wire = judge(engine, "wire", WIRE, 2)
        expected = [Verdict("duplicate", "wire", wire.similarity, wire.cluster), wire]
        assert engine.stored.verdicts([b"blog", b"wire"]) == expected
        reclaim_all(engine)
        assert engine.stored.verdicts([b"blog", b"wire"]) == expected

        assert judge(engine, "blog", BLOG, 3).replaces == "wire"
        stored = engine.stored.verdicts([b"blog", b"wire"])
        assert list(map(brief, stored)) == [("original", None, "wire"), ("duplicate", "blog", None)]


@pytest.mark.parametrize("update", [(BLOG, None), ("", Edit(fields=(None,)))])
def test_under_upsert_a_new_rank_counts_even_if_the_text_is_omitted(update):
    with open_engine(None, Rule(upsert=True)) as engine:
        first = judge(engine, "blog", BLOG, 1)
        raised = judge(engine, "blog", update[0], 5, edit=update[1])
        assert (raised.status, raised.change, raised.cluster) == (
            "original",
            "unchanged",
            first.cluster,
        )
        assert brief(judge(engine, "wire", WIRE, 3)) == ("duplicate", "blog", None)


def test_a_forced_record_is_an_original_with_its_own_copies():
    with open_engine(None) as engine:
        first = judge(engine, "a", BLOG)
        assert judge(engine, "b", WIRE).duplicate_of == "a"
        forced = judge(engine, "b", WIRE, source="1", forced=True)
        assert brief(forced) == ("original", None, None) and forced.cluster != first.cluster
        assert judge(engine, "b", WIRE, source="1", forced=True) == forced
        assert [judge(engine, "c", each).duplicate_of for each in (BLOG, WIRE)] == ["a", "b"]
        assert engine.stats().originals == 2


@pytest.fixture
def early_reclaiming(monkeypatch):
    for name, value in ("INTERVAL", 8), ("STEP", 16), ("KEPT", 16):
        monkeypatch.setattr(f"stream_dedup.dedup.reclaiming.{name}", value)


def reclaim_all(engine):
    for number in range(100):
        judge(engine, "busy", text(number + 2))
    assert engine.first_live > 10


def test_an_id_that_has_another_text_by_now_keeps_its_verdict(early_reclaiming):
    with open_engine(None, Rule(by_id=True, keeps_verdicts=True)) as engine:
        judge(engine, "blog", BLOG, 1)
        rewritten = judge(engine, "blog", text(500), 1)
        assert judge(engine, "wire", WIRE, 2).replaces == "blog"
        assert engine.stored.verdicts([b"blog"]) == [rewritten]
        reclaim_all(engine)
        assert engine.stored.verdicts([b"blog"]) == [rewritten]


def test_a_replaced_document_keeps_its_cluster_alive_like_any_duplicate(early_reclaiming):
    with open_engine(None, Rule(upsert=True)) as engine:
        first = judge(engine, "blog", BLOG, 1)
        judge(engine, "wire", WIRE, 2)
        judge(engine, "wire", "")
        reclaim_all(engine)
        assert judge(engine, "copy", WIRE).cluster == first.cluster
