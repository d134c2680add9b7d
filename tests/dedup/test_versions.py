"""Upsert agrees with its specification, and keeps its promises however it is run."""

import random
from collections import Counter
from contextlib import contextmanager
from copy import copy
from dataclasses import astuple, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_dedup import Deduplicator
from stream_dedup.dedup.batch import Batch, Edit
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.verdict import combined, stored_form
from stream_dedup.index.index import summarise
from stream_dedup.sketch.sketches import join_rows, split_rows
from tests.dedup.streams import SKETCHER, START, miniature, open_engine, text, words
from tests.dedup.test_properties import batches, seeds
from tests.specification.versions import VersionSpecification

FOREVER = Rule(window_ms=None, upsert=True)
STORY, OTHER = text(1), text(2)
rules = st.builds(
    Rule,
    threshold=st.sampled_from([0.8, 0.8, 0.5, 1]),
    window_ms=st.sampled_from([None, None, 400, 60]),
    renew=st.booleans(),
    upsert=st.just(True),
    contained=st.sampled_from([None, None, 0.8]),
)


@contextmanager
def reclaiming_early(kept=60):
    with patch.multiple("stream_dedup.dedup.reclaiming", INTERVAL=8, STEP=40, KEPT=kept, ROUND=29):
        yield


@dataclass
class Event:
    id: str
    text: str
    scope: str | None
    time: int
    source: str
    edit: Edit


def history(seed, count, ids=25, from_log=True):
    """Rows of two tables are created, edited, rewritten, copied, moved, deleted and truncated."""
    rng, events, rows, texts, time = random.Random(seed), [], {}, [], START

    def emit(id, tokens, omitted=False, **edit):
        scope = "other" if rng.random() < 0.05 else None
        fields = (None,) if omitted else ()
        if rng.random() < 0.2:
            fields = (rng.choice([1, 1, 2]), None if omitted else 3)
        edit = Edit(fields, 1 + int(id[1:]) % 2, (len(events) + 1, 0), from_log=from_log, **edit)
        document = "" if omitted else " ".join(tokens)
        own = time + rng.choice([0] * 20 + [-70, -500, 10**6 * (seed % 2)])
        events.append(Event(id, document, scope, own, f"t:0:{len(events)}", edit))

    while len(events) < count:
        time += rng.choice([0, 1, 3])
        id, kind = f"d{rng.randrange(ids)}", rng.random()
        if kind < 0.008:
            emit(f"t{len(events)}", [], truncates=True)
        elif id in rows and kind < 0.1:
            emit(id, [])
            del rows[id]
        elif id in rows and kind < 0.22 and (new := f"d{rng.randrange(ids)}") not in rows:
            rows[new] = rows.pop(id)
            old_id = rng.choice([id, ""])
            steps = [
                (id, [], False, {"new_id": new}),
                (new, rows[new], rng.random() < 0.5, {"old_id": old_id}),
            ]
            for *arguments, edit in rng.sample(steps, 2):
                emit(*arguments, **edit)
        elif id in rows and kind < 0.45:
            emit(id, rows[id], omitted=kind < 0.33)
        else:
            if texts and kind < 0.8:
                tokens = rng.choice(texts[-12:])[rng.choice([0, 0, 2, 12]) :]
                rows[id] = tokens + words(rng, rng.choice([0, 0, 3]))
            else:
                rows[id] = words(rng, 60)
            texts.append(rows[id])
            emit(id, rows[id])
    return events


def with_retries(events, rng):
    stream = []
    for at, event in enumerate(events):
        stream.append(event)
        if rng.random() < 0.03:
            stream += events[max(0, at - rng.choice([0, 5, 80])) : at + 1]
    return stream


def through(engine, events):
    ids, texts, *columns = zip(*(vars(each).values() for each in events), strict=True)
    return engine.judge(Batch(ids, SKETCHER.sketch_many(texts), *map(list, columns)))


def specified(specification, events):
    return [
        specification.upsert(e.id, SKETCHER.sketch(e.text), e.scope, e.time, e.source, e.edit)
        for e in events
    ]


def outcomes(verdicts):
    """With each cluster named by its first appearance."""
    names = {}
    return [
        (*stored_form(each)[:3], names.setdefault(each.cluster, len(names)), *stored_form(each)[4:])
        for each in verdicts
    ]


@settings(max_examples=12)
@given(seeds, rules, st.booleans())
def test_the_engine_agrees_with_the_specification(seed, rule, from_log):
    rng, specification = random.Random(seed), VersionSpecification(SKETCHER.settings, rule)
    found, expected = [], []
    with reclaiming_early(), open_engine(None, rule) as engine:
        for batch in batches(with_retries(history(seed, 300, from_log=from_log), rng), rng):
            found += through(engine, batch)
            expected += specified(specification, batch)
            if rng.random() < 0.2:
                engine.forget([batch[0].id])
                specification.forget(batch[0].id)
        assert outcomes(found) == outcomes(expected)
        live = [o for o in specification.originals if specification.is_in_index(o)]
        assert engine.stats().originals == sum(not (o.deleted or o.is_orphan) for o in live)


def test_the_history_meets_every_case():
    specification, events = VersionSpecification(SKETCHER.settings, FOREVER), history(1, 600)
    with reclaiming_early():
        verdicts = specified(specification, events)
    cases = Counter((each.status, each.change) for each in verdicts)
    for change in "new", "unchanged", "changed":
        assert cases["original", change] and cases["duplicate", change] and cases["empty", change]
    assert specification.reclaimed > 200 and specification.truncations


@settings(max_examples=4)
@given(seeds, rules)
def test_restarts_roll_backs_and_a_trimmed_changelog_change_no_verdict(seed, rule):
    rng, found, log = random.Random(seed), [], []
    events = with_retries(history(seed, 300), rng)
    with reclaiming_early(), open_engine(None, rule) as engine:
        expected = through(engine, events)
    with TemporaryDirectory() as folder, reclaiming_early(), miniature(200, chunk_bytes=4):
        state = Path(folder, "first")
        engine = open_engine(state, rule, journal=True)
        for batch in batches(events, rng):
            fault = rng.choice(["restart", "roll back", "rebuild"] + ["none"] * 6)
            if fault == "roll back":
                through(engine, events[len(found) + 1 :][:50] or batch)
                engine.rollback()
            elif fault != "none" and log:
                kept = [each for end, each in log[:-1] if end > engine.first_live] + [log[-1][1]]
                engine.close()
                state = state if fault == "restart" else Path(folder, str(len(found)))
                engine = open_engine(state, rule, journal=True)
                if fault == "rebuild":
                    engine.replay(*kept)
                    engine.commit()
            found += through(engine, batch)
            log += engine.changelog()
            engine.commit()
        engine.close()
    assert list(map(stored_form, found)) == list(map(stored_form, expected))


@settings(max_examples=6)
@given(seeds, st.booleans())
def test_a_retry_gets_its_first_verdict_and_changes_no_other(seed, from_log):
    events = [each for each in history(seed, 300, from_log=from_log) if not each.edit.truncates]
    repeated = with_retries(events, random.Random(seed))
    with (
        reclaiming_early(kept=300),
        open_engine(None, FOREVER) as a,
        open_engine(None, FOREVER) as b,
    ):
        first = dict(zip([each.source for each in events], through(a, events), strict=True))
        again = through(b, repeated)
    assert list(map(stored_form, again)) == [stored_form(first[each.source]) for each in repeated]


@settings(max_examples=6)
@given(seeds)
def test_two_shards_together_answer_retries_and_moves_as_one_index_does(seed):
    def through_shard(engine, scope, events):
        ids, texts, scopes, times, sources, edits = zip(*map(astuple, events), strict=True)
        rows, edits = split_rows(SKETCHER.sketch_many(texts)), [copy(each) for each in edits]
        for at, edit in enumerate(edits):
            edit.elsewhere = scopes[at] != scope and any(rows[at])
            if edit.elsewhere:
                rows[at] = rows[at][:8].ljust(len(rows[at]), b"\0")
        return engine.judge(
            Batch(ids, join_rows(SKETCHER.settings, rows), scopes, [*times], sources, edits)
        )

    rng, events = random.Random(seed), history(seed, 200)
    for each in events:
        each.scope, each.edit = rng.choice("aab"), Edit(from_log=True)
    events = with_retries(events, rng)
    with (
        open_engine(None, FOREVER) as whole,
        open_engine(None, FOREVER) as a,
        open_engine(None, FOREVER) as b,
    ):
        expected = through(whole, events)
        found = map(combined, through_shard(a, "a", events), through_shard(b, "b", events))
        assert list(map(stored_form, found)) == list(map(stored_form, expected))


def test_change_compares_with_the_previous_version_even_if_that_was_a_duplicate():
    texts = [STORY, STORY, STORY, STORY + " more", STORY + " more", OTHER, None, OTHER]
    with Deduplicator(upsert=True) as dedup:
        verdicts = dedup.add_many([*"abbbbbbb"], texts)
    assert [(each.status, each.change, each.passes) for each in verdicts] == [
        ("original", "new", True),
        ("duplicate", "new", True),
        ("duplicate", "unchanged", True),
        ("duplicate", "changed", True),
        ("duplicate", "unchanged", True),
        ("original", "changed", True),
        ("empty", "changed", True),
        ("original", "new", True),
    ]
    with Deduplicator() as dedup:
        assert [(v.change, v.passes) for v in dedup.add_many([*"ab"], [STORY] * 2)] == [
            (None, True),
            (None, False),
        ]


def test_an_original_that_was_added_without_upsert_counts_as_a_version(tmp_path):
    with Deduplicator(state=tmp_path) as dedup:
        dedup.add_many([*"abc"], [STORY, OTHER, text(3)])
    with Deduplicator(state=tmp_path, upsert=True) as dedup:
        verdicts = dedup.add_many([*"abb"], [STORY] * 3)
    assert [(v.change, v.passes) for v in verdicts] == [
        ("unchanged", True),
        ("changed", True),
        ("unchanged", True),
    ]
    with open_engine(tmp_path, Rule(upsert=True)) as engine:
        [kept] = engine.judge(Batch(["c"], SKETCHER.sketch_many([""]), edits=[Edit((None,))]))
    assert (kept.status, kept.change) == ("original", "unchanged")


@pytest.mark.parametrize("later", [None, OTHER])
def test_a_cluster_outlives_its_original_and_reclaiming_while_it_has_a_duplicate(later):
    with reclaiming_early(), Deduplicator(window="forever", upsert=True) as dedup:
        first, _, lone, *_ = dedup.add_many([*"abcac"], [STORY, STORY + " b", text(3), later, None])
        dedup.add_many(["busy"] * 300, map(text, range(100, 400)))
        heir, copy = dedup.add_many([*"de"], [STORY + " d"] * 2)
        assert (heir.status, heir.cluster) == ("original", first.cluster)
        assert (copy.duplicate_of, copy.similarity, copy.cluster) == ("d", 1, first.cluster)
        assert dedup.add("f", text(3) + " f").cluster != lone.cluster


def test_forget_ends_the_cluster_and_the_ids_history():
    with Deduplicator(upsert=True) as dedup:
        first, _ = dedup.add_many([*"ab"], [STORY] * 2)
        assert [dedup.forget(id) for id in "abb"] == [True, True, False]
        again = dedup.add("b", STORY + " b")
    assert (again.change, again.cluster != first.cluster) == ("new", True)


def test_the_changelog_and_the_disk_follow_the_live_documents(tmp_path):
    def holds(needle):
        return any(needle in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())

    log = []
    with reclaiming_early(), miniature(400), open_engine(tmp_path, FOREVER, journal=True) as engine:
        for id in "a-secret-id", "its-copy":
            engine.judge(Batch([id], SKETCHER.sketch_many([STORY]), sources=[f"t:0:{len(id)}"]))
            engine.commit()
        engine.forget(["a-secret-id"])
        assert holds(b"a-secret-id")
        for turn in range(16):
            texts = [text(1000 * turn + n, 20) for n in range(20)]
            engine.judge(Batch([str(n) for n in range(20)], SKETCHER.sketch_many(texts)))
            log += engine.changelog()
            engine.commit()
        kept = [message for end, message in log if end > engine.first_live]
    assert len(kept) < len(log) / 4
    assert summarise(tmp_path).originals == sum(summarise(tmp_path).per_scale.values()) == 20
    assert holds(b"its-copy") and not holds(b"a-secret-id")


def test_after_a_withdrawal_a_retry_is_judged_again():
    sketches, sources = SKETCHER.sketch_many([STORY] * 2), ["t:0:0", "t:0:1"]
    edits = [Edit(from_log=True)] * 2
    with open_engine(None, FOREVER) as engine:
        assert engine.judge(Batch([*"ab"], sketches, None, None, sources, edits))[1].duplicate_of
        engine.withdraw(["a"], sources[:1])
        [again] = engine.judge(Batch(["b"], sketches[1:], None, None, sources[1:], edits[1:]))
    assert (again.status, again.change) == ("original", "changed")


def test_a_batch_with_several_versions_of_an_id_can_be_retried():
    ids, texts = [*"abaaca"], [STORY, STORY, OTHER, None, OTHER, STORY]
    with Deduplicator(upsert=True) as dedup:
        first = dedup.add_many(ids, texts, sources=[*"uvwxyz"])
        assert dedup.add_many(ids, texts, sources=[*"uvwxyz"]) == first
        assert dedup.add("a", STORY).change == "unchanged"


@pytest.mark.parametrize("sources", [["s", "s", "t"], [None, "s", "t"], [*map(str, range(70))]])
def test_once_a_retried_version_is_judged_again_so_are_the_later_ones(sources):
    texts = [text(n, 10) for n in range(len(sources))]
    with Deduplicator(upsert=True) as dedup:
        for _ in range(2):
            dedup.add_many(["a"] * len(texts), texts, sources=sources)
        assert [each.duplicate_of for each in dedup.check_many(texts)][-3:] == [None, None, "a"]


def test_an_update_does_not_look_at_the_ids_replaced_originals():
    with open_engine(None, FOREVER) as engine:
        for n in range(50):
            engine.judge(Batch(["a"], SKETCHER.sketch_many([text(n, 10)])))
        deletions = engine._index().deletions
        with patch.object(deletions, "undeleted", wraps=deletions.undeleted) as undeleted:
            engine.judge(Batch(["a"], SKETCHER.sketch_many([STORY])))
    assert max(len(call.args[0]) for call in undeleted.call_args_list) < 5
