"""Verdicts depend on the records, their order and their times, and on nothing else."""

import random
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_dedup import Sketcher
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.specification import Specification
from tests.dedup.streams import miniature, mixed_stream, open_engine

seeds = st.integers(0, 2**32)
rules = st.builds(
    Rule,
    threshold=st.sampled_from([0.8, 0.8, 0.25, 0.45, 0.5, 0.7, 0.9, 0.97, 1]),
    window_ms=st.sampled_from([300, None, 1, 41, 120]),
    renew=st.booleans(),
)


def outcomes(verdicts):
    return [(each.status, each.duplicate_of, each.similarity) for each in verdicts]


def by_model(model, stream):
    return list(map(model.judge, stream.ids, stream.sketches, stream.scopes, stream.times))


def batches(stream, rng):
    done = 0
    while done < len(stream):
        size = rng.choice([1, 1, 2, 7, 30, 150])
        yield stream[done : done + size]
        done += size


@settings(max_examples=25)
@given(seeds, rules)
def test_the_engine_agrees_with_the_plain_rule(seed, rule):
    stream, model = mixed_stream(seed, 500), Specification(Sketcher(), rule)
    with open_engine(None, rule) as engine:
        assert outcomes(stream.through(engine)) == by_model(model, stream)
        assert engine.stats().crowded == model.crowded


@pytest.mark.parametrize(("samples", "bits"), [(64, 8), (256, 2), (1000, 1), (100, 4), (256, 32)])
def test_the_engine_agrees_with_the_plain_rule_at_other_widths(samples, bits):
    sketcher, rule = Sketcher(samples, bits), Rule(0.85, 300)
    stream = mixed_stream(samples, 400, sketcher)
    with open_engine(None, rule, sketcher) as engine:
        assert outcomes(stream.through(engine)) == by_model(Specification(sketcher, rule), stream)


def test_the_streams_meet_full_buckets_and_every_status():
    model = Specification(Sketcher(), Rule(0.8, 300))
    statuses = {status for status, _, _ in by_model(model, mixed_stream(1, 500))}
    assert statuses == {"original", "duplicate", "empty"}
    assert model.crowded > 20


@settings(max_examples=14)
@given(seeds, rules, st.sampled_from([0, 3000, 2**20]))
def test_batches_restarts_roll_backs_and_memory_change_no_verdict(seed, rule, filter_bytes):
    stream, rng, verdicts = mixed_stream(seed, 600), random.Random(seed), []
    with open_engine(None, rule) as engine:
        expected = stream.through(engine)
    with TemporaryDirectory() as folder, miniature(filter_bytes=filter_bytes):
        engine = open_engine(Path(folder), rule)
        for batch in batches(stream, rng):
            event = rng.choice(["restart", "roll back", "abandon"] + ["none"] * 12)
            if event in ("roll back", "abandon"):
                for discarded in batches(stream[len(verdicts) + 5 :][:200], rng):
                    discarded.through(engine)
                engine.rollback()
            if event in ("restart", "abandon"):
                engine.close()
                engine = open_engine(Path(folder), rule)
            verdicts += batch.through(engine)
            engine.commit()
        engine.close()
    assert verdicts == expected


@settings(max_examples=12)
@given(seeds, rules)
def test_an_index_rebuilt_from_a_trimmed_changelog_gives_the_same_verdicts(seed, rule):
    stream, log = mixed_stream(seed, 600), []
    with open_engine(None, rule, journal=True) as first, open_engine(None, rule) as second:
        for batch in batches(stream[:450], random.Random(seed)):
            batch.through(first)
            log += first.changelog()
            first.commit()
        for _, message in [m for m in log[:-1] if m[0] > first.expired_mark] + log[-1:]:
            second.replay(message)
        assert second.stats().originals == first.stats().originals
        assert stream[450:].through(second) == stream[450:].through(first)


@settings(max_examples=12)
@given(seeds, st.floats(0.25, 1))
def test_no_similarity_under_the_threshold_is_reported(seed, threshold):
    with open_engine(None, Rule(threshold)) as engine:
        verdicts = mixed_stream(seed, 300).through(engine)
    similarities = [each.similarity for each in verdicts if each.status == "duplicate"]
    assert threshold <= min(similarities) <= max(similarities) <= 1
