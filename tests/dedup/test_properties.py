"""The engine agrees with the specification, however it is batched, restarted or rebuilt."""

import random
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from stream_dedup import Sketcher
from stream_dedup.dedup.batch import Edit
from stream_dedup.dedup.rule import Rule
from tests.dedup.streams import (
    SKETCHER,
    changing_stream,
    guarded_stream,
    miniature,
    mixed_stream,
    nameless,
    open_engine,
    ranked_stream,
    rounds_of,
)
from tests.specification.rule import Specification
from tests.specification.versions import VersionSpecification

seeds = st.integers(0, 2**32)
streams = st.sampled_from([guarded_stream, mixed_stream, changing_stream, ranked_stream])
rules = st.builds(
    Rule,
    threshold=st.sampled_from([0.8, 0.8, 0.25, 0.45, 0.5, 0.7, 0.9, 0.97, 1]),
    window_ms=st.sampled_from([300, None, 1, 41, 120]),
    renew=st.booleans(),
    upsert=st.booleans(),
    contained=st.sampled_from([None, None, 0.95, 0.8]),
    by_id=st.booleans(),
    guard=st.sampled_from(["facts", "facts", "words", None]),
)


@pytest.fixture(autouse=True, scope="module")
def short_rounds():
    with rounds_of(37):
        yield


def outcomes(verdicts):
    return [
        (
            v.status,
            v.duplicate_of,
            v.similarity,
            v.contained,
            v.replaces,
            v.similar_to,
            v.difference,
        )
        for v in verdicts
    ]


def by_specification(specification, stream):
    sources = stream.sources or [None] * len(stream)
    columns = stream.ids, stream.sketches, stream.scopes, stream.times, sources
    if isinstance(specification, VersionSpecification):
        return outcomes(map(specification.upsert, *columns, [Edit()] * len(stream)))
    return outcomes(map(specification.judge, *columns))


def batches(stream, rng):
    done = 0
    while done < len(stream):
        size = rng.choice([1, 1, 2, 7, 30, 150])
        yield stream[done : done + size]
        done += size


def ids_to_forget(stream, rng):
    return rng.sample(stream.ids, rng.choice([0, 0, 1, 10]))


@settings(max_examples=30)
@given(seeds, streams, rules)
def test_the_engine_agrees_with_the_specification(seed, make_stream, rule):
    stream, rng = make_stream(seed, 500), random.Random(seed)
    specification = (VersionSpecification if rule.upsert else Specification)(
        SKETCHER.settings, rule
    )
    with open_engine(None, rule) as engine:
        for batch in batches(stream, rng):
            assert outcomes(batch.through(engine)) == by_specification(specification, batch)
            engine.forget(forgotten := ids_to_forget(stream, rng))
            for id in forgotten:
                specification.forget(id)
        live = specification.originals
        assert engine.stats().originals == sum(o.is_original and not o.deleted for o in live)
        assert engine.stats().crowded == specification.crowded


@pytest.mark.parametrize(
    "options",
    [
        {"samples": 64},
        {"bits": 2},
        {"samples": 1000, "bits": 1},
        {"samples": 100, "bits": 4},
        {"bits": 32},
        {"scales": 5, "tau": 2},
        {"require": "figures"},
    ],
)
def test_the_engine_agrees_with_the_specification_for_other_sketches(options):
    sketcher, rule = Sketcher(**options), Rule(0.85, 300)
    stream = mixed_stream(sketcher.settings.samples, 400, sketcher)
    expected = by_specification(Specification(sketcher.settings, rule), stream)
    with open_engine(None, rule, sketcher) as engine:
        assert outcomes(stream.through(engine)) == expected


@pytest.mark.parametrize("make_stream", [mixed_stream, changing_stream])
def test_the_streams_meet_full_buckets_and_every_status(make_stream):
    specification = Specification(SKETCHER.settings, Rule(0.8, 300, upsert=True))
    statuses = {status for status, *_ in by_specification(specification, make_stream(1, 500))}
    assert statuses == {"original", "duplicate", "empty"}
    assert specification.crowded > 20


def test_the_guarded_stream_meets_look_alikes():
    found = by_specification(Specification(SKETCHER.settings, Rule()), guarded_stream(1, 500))
    assert {each[-1] for each in found} >= {"numbers", "heading", "unverified"}


def test_the_ranked_stream_meets_replacements_and_their_retries():
    specification = Specification(SKETCHER.settings, Rule())
    found = by_specification(specification, ranked_stream(1, 500))
    replaced = sum(each.is_replaced for each in specification.originals)
    assert sum(each[4] is not None for each in found) > replaced > 5


def test_the_changing_stream_meets_replays_versions_and_containment():
    def count(stream, rule):
        specification = Specification(SKETCHER.settings, rule)
        found = by_specification(specification, stream)
        return Counter(
            unstored=sum(each[0] == "original" for each in found)
            - sum(not each.is_orphan for each in specification.originals),
            deleted=sum(each.deleted for each in specification.originals),
            contained=sum(each[3] is not None for each in found),
        )

    stream = changing_stream(1, 500)
    assert count(stream, Rule())["unstored"] > 20
    stream.sources = None
    assert min(count(stream, Rule(upsert=True, contained=0.8)).values()) > 2


@settings(max_examples=16)
@given(seeds, streams, rules, st.sampled_from([0, 3000, 2**20]))
def test_batches_restarts_roll_backs_and_memory_change_no_verdict(
    seed, make_stream, rule, filter_bytes
):
    stream, rng, verdicts, expected = make_stream(seed, 600), random.Random(seed), [], []
    parts = [(stream[at : at + 200], ids_to_forget(stream, rng)) for at in range(0, 600, 200)]
    with open_engine(None, rule) as engine:
        for part, forgotten in parts:
            expected += [*part.through(engine), engine.forget(forgotten)]
    with (
        TemporaryDirectory() as folder,
        miniature(filter_bytes=filter_bytes, chunk_bytes=4, low_bits=7),
    ):
        engine = open_engine(Path(folder), rule)
        for part, forgotten in parts:
            for batch in batches(part, rng):
                event = rng.choice(["restart", "roll back", "revoke", "abandon"] + ["none"] * 16)
                if event in ("roll back", "revoke", "abandon"):
                    for discarded in batches(stream[len(verdicts) + 5 :][:200], rng):
                        discarded.through(engine)
                    engine.forget(stream.ids[::7])
                    if event == "revoke":
                        engine.commit(token=batch)
                    engine.rollback(batch)
                if event in ("restart", "abandon"):
                    engine.close()
                    engine = open_engine(Path(folder), rule)
                verdicts += batch.through(engine)
                engine.commit()
            verdicts.append(engine.forget(forgotten))
            engine.commit()
        engine.close()
    assert verdicts == expected


@settings(max_examples=12)
@given(seeds, streams, rules)
def test_an_index_rebuilt_from_a_trimmed_changelog_gives_the_same_verdicts(seed, make_stream, rule):
    stream, rng, log = make_stream(seed, 600), random.Random(seed), []
    with open_engine(None, rule, journal=True) as first, open_engine(None, rule) as second:
        for batch in batches(stream[:450], rng):
            batch.through(first)
            first.forget(ids_to_forget(stream, rng))
            log += first.changelog()
            first.commit()
        kept = [message for end, message in log[:-1] if end > first.first_live] + [log[-1][1]]
        for some in batches(kept, rng):
            second.replay(*some)
        assert second.stats().originals == first.stats().originals
        assert stream[450:].through(second) == stream[450:].through(first)


@settings(max_examples=8)
@given(seeds, rules)
def test_a_read_only_state_gives_each_document_the_verdict_it_would_get_next(seed, rule):
    stream = mixed_stream(seed, 330)
    later = stream[300:]
    with TemporaryDirectory() as folder, miniature(), open_engine(Path(folder), rule) as writer:
        stream[:300].through(writer)
        writer.commit()
        expected = []
        for at in range(len(later)):
            expected += writer.check(
                nameless(later.sketches[at : at + 1], *[[c[at]] for c in columns(later)])
            )
        [added] = later[:1].through(writer)
        assert replace(added, change=None) == expected[0]  # a check has no id, so no `change`
        later[1:].through(writer)  # not committed, so not seen
        with open_engine(Path(folder), rule, read_only=True) as reader:
            assert reader.check(nameless(later.sketches, *columns(later))) == expected


def columns(stream):
    return stream.scopes, stream.times


@settings(max_examples=12)
@given(seeds, st.floats(0.25, 1))
def test_no_similarity_under_the_threshold_is_reported(seed, threshold):
    with open_engine(None, Rule(threshold)) as engine:
        verdicts = mixed_stream(seed, 300).through(engine)
    similarities = [each.similarity for each in verdicts if each.status == "duplicate"]
    assert threshold <= min(similarities) <= max(similarities) <= 1
