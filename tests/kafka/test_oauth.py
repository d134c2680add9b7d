"""When tokens are renewed. test_security.py has them on a real broker."""

from types import SimpleNamespace

import pytest

from stream_dedup.kafka.client import oauth
from stream_dedup.kafka.client.http import ServiceError
from stream_dedup.kafka.client.properties import Properties

START = 2 * 10**9


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=START, time=lambda: clock.now)
    monkeypatch.setattr(oauth, "time", clock)
    return clock


def test_a_token_is_renewed_early_and_serves_on_while_that_fails(clock):
    waiting = ["second", "first"]

    def source():
        if not waiting:
            raise ServiceError("the endpoint is down")
        return waiting.pop(), 100

    tokens = oauth.Tokens(source)
    for seconds, expected in (0, "first"), (79, "first"), (81, "second"), (180, "second"):
        clock.now = START + seconds
        assert tokens.current() == expected
    clock.now = START + 182
    with pytest.raises(ServiceError, match="is down"):
        tokens.current()


def test_an_old_token_that_is_refused_is_replaced_and_a_new_one_is_final(clock):
    tokens = oauth.Tokens(lambda: (f"at-{clock.now - START}", 3600))
    tokens.current()
    clock.now += 60
    assert tokens.note_refusal()
    assert tokens.current() == "at-60"
    assert not tokens.note_refusal()


def in_seconds():
    return "token", START + 900


async def in_milliseconds():
    return "token", (START + 900) * 1000


def failing():
    raise KeyError("hunter2")


@pytest.mark.parametrize("name", ["in_seconds", "in_milliseconds"])
def test_a_provider_says_when_its_token_expires(clock, name):
    assert oauth.imported_source(f"{__name__}:{name}", Properties(None))() == ("token", 900)


def test_a_providers_failure_is_waited_out_and_its_message_is_not_shown():
    with pytest.raises(ServiceError, match=r"failing raised KeyError$") as error:
        oauth.imported_source(f"{__name__}:failing", Properties(None))()
    assert not error.value.is_refusal
