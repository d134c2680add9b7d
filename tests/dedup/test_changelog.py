import pytest

from stream_dedup.dedup.rule import Rule
from stream_dedup.errors import StateDamagedError, StateMismatchError
from tests.dedup.streams import nameless, open_engine, plain_stream


def messages_of(*streams, rule=None):
    with open_engine(None, rule, journal=True) as engine:
        for stream in streams:
            stream.through(engine)
        return [message for _, message in engine.changelog()]


def test_messages_stay_small_with_long_ids_and_many_renewals():
    first, hits = plain_stream(range(3000)), plain_stream(range(3000), [4000] * 3000)
    first.ids = [id.rjust(3000, "x") for id in first.ids]
    rule = Rule(window_ms=10_000, renew=True)
    messages = messages_of(first, hits, rule=rule)
    assert max(map(len, messages)) < 512 * 1024
    with open_engine(None, rule) as engine:
        for message in messages:
            engine.replay(message)
        later = plain_stream(range(3000), [13_999] * 3000).through(engine)
    assert [each.duplicate_of for each in later] == first.ids


@pytest.mark.parametrize("order", [(0, 2), (0, 0)])
def test_a_gap_or_a_repeat_is_damage(order):
    messages = messages_of(*(plain_stream([seed]) for seed in range(3)))
    with open_engine(None) as engine:
        engine.replay(messages[order[0]])
        with pytest.raises(StateDamagedError, match="ends at original 1"):
            engine.replay(messages[order[1]])
        engine.rollback()
        with pytest.raises(StateDamagedError, match="ends at original 1"):
            engine.replay(*(messages[at] for at in order))


def test_a_cut_message_is_damage():
    [message] = messages_of(plain_stream([1]))
    with open_engine(None) as engine:
        for length in range(len(message)):
            with pytest.raises(StateDamagedError, match="changelog message is corrupt"):
                engine.replay(message[:length])


def test_a_later_format_is_named():
    with open_engine(None) as engine, pytest.raises(StateMismatchError, match="format version 5"):
        engine.replay(b"\x05anything")


def test_many_deletions_follow_their_originals_in_small_messages():
    versions = plain_stream(range(2500))
    versions.ids = ["x" * 3000] * 2500
    messages = messages_of(versions, rule=Rule(upsert=True))
    assert max(map(len, messages)) < 512 * 1024
    with open_engine(None) as engine:
        for message in messages:
            engine.replay(message)
        statuses = [
            each.status for each in engine.check(nameless(versions.sketches, None, versions.times))
        ]
    assert statuses == ["original"] * 2499 + ["duplicate"]


def test_one_of_an_ids_originals_can_be_forgotten_by_its_source():
    stream = plain_stream(range(3))
    stream.ids, stream.sources = ["a", "a", "b"], ["t:0:0", "t:0:1", "t:0:2"]
    with open_engine(None, journal=True) as first, open_engine(None) as second:
        stream.through(first)
        first.withdraw(["a", "b"], ["t:0:1", "t:0:2"])
        second.replay(*(message for _, message in first.changelog()))
        verdicts = second.check(nameless(stream.sketches, None, stream.times))
    assert [each.duplicate_of for each in verdicts] == ["a", None, None]
