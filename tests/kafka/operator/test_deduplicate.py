"""`deduplicate` on Faust's own streams, fed through a channel in memory."""

import asyncio
import json
import threading
from operator import itemgetter

import faust
import msgspec
import pytest
from faust.types import Message

from stream_dedup import Deduplicator, deduplicate
from tests.kafka.corpus import document, text
from tests.look_alikes import FIRST, SECOND, assert_kept

BY_FIELDS = {"document": itemgetter("text"), "id": itemgetter("id")}


@pytest.fixture
def dedup():
    with Deduplicator(window="1h") as dedup:
        yield dedup


def stream_of(values, offsets=None, *, topic="pages", partition=0, timestamp=1e9):
    """A stream whose queue holds these records already, as it does with a backlog."""
    app = faust.App("test", web_enabled=False)
    app.finalize()
    app.flow_control.resume()
    stream = app.channel().stream()
    for offset, value in zip(offsets or range(len(values)), values, strict=True):
        raw = None if value is None else json.dumps(value).encode()
        message = Message(topic, partition, offset, timestamp, 0, [], None, raw, None)
        message.generation_id = app.consumer_generation_id
        message.incref()
        stream.channel.queue.put_nowait(app.create_event(None, value, [], message))
    return stream


async def take(count, pairs):
    return [await anext(pairs) for _ in range(count)]


def judge(dedup, values, offsets=None, functions=BY_FIELDS, **place):
    """The id of each value's original if it is a duplicate, else its status."""

    async def run():
        stream = stream_of(values, offsets, **place)
        return await take(len(values), deduplicate(stream, dedup, **functions))

    pairs = asyncio.run(run())
    assert [value for value, _ in pairs] == values
    return [verdict.duplicate_of or verdict.status for _, verdict in pairs]


def test_a_verdict_is_repeated_only_for_the_very_same_record(dedup):
    pages = [document("a", 1), document("b\ud83d", 2), document("c", 2)]
    assert judge(dedup, pages) == judge(dedup, pages) == ["original", "original", "b\ud83d"]
    assert judge(dedup, pages[:1], [3]) == ["a"]
    assert judge(dedup, pages[:1], partition=1) == ["a"]
    assert judge(dedup, pages[:1], topic="posts") == ["a"]
    # As from a topic that was deleted and created again:
    assert judge(dedup, pages[:1], timestamp=1e9 + 1) == ["a"]
    assert judge(dedup, [document("d", 3)], [2]) == ["original"]


def test_verdicts_are_kept_for_100_000_offsets(dedup):
    assert judge(dedup, [document("a", 1), document("b", 2)], [5, 100_004]) == ["original"] * 2
    assert judge(dedup, [document("a", 1)], [5]) == ["original"]
    judge(dedup, [document("c", 3)], [100_005])
    assert judge(dedup, [document("a", 1)], [5]) == ["a"]


def test_records_without_offsets_are_never_taken_for_redelivered(dedup):
    assert judge(dedup, [document("a", 1)], [-1]) == ["original"]
    assert judge(dedup, [document("a", 1)], [-1]) == ["a"]


def test_the_default_id_and_time_are_the_records(dedup):
    plain = {"functions": {"document": str}}
    judge(dedup, [text(1)], [7], **plain)
    assert judge(dedup, [text(1)], [8], timestamp=1e9 + 3599, **plain) == ["pages:0:7"]
    assert judge(dedup, [text(1)], [9], timestamp=1e9 + 3601, **plain) == ["original"]
    assert judge(dedup, [text(2)], [10], timestamp=9e15, **plain) == ["original"]
    assert judge(dedup, [text(2)], [11], timestamp=-0.001, **plain) == ["original"]  # now


def test_scope_and_time_may_come_from_the_value(dedup):
    functions = BY_FIELDS | {"scope": itemgetter("site"), "time": itemgetter("at")}
    fields = ("x", 0), ("y", 1), ("x", 2), ("x", 4000)
    pages = [document(f"d{at}", 1, site=site, at=at) for site, at in fields]
    assert judge(dedup, pages, None, functions) == ["original", "original", "d0", "original"]


def test_a_better_copy_replaces_its_original_and_says_so_again_when_it_is_redelivered(dedup):
    pages = [document(id, 1, trust=trust) for id, trust in (("a", None), ("b", 2), ("c", 1))]

    async def run():
        pairs = deduplicate(stream_of(pages), dedup, rank=itemgetter("trust"), **BY_FIELDS)
        return [(verdict.duplicate_of, verdict.replaces) for _, verdict in await take(3, pairs)]

    assert asyncio.run(run()) == asyncio.run(run()) == [(None, None), (None, "a"), ("b", None)]


def test_a_bad_value_passes_as_empty_and_is_logged(dedup, caplog):
    bad = [{"id": "no text"}, {"id": "x", "text": 5}, document(None, 2), "\x1b", None]
    verdicts = judge(dedup, [document("a", 1), *bad, document("b", 2), document("c", 1)])
    assert verdicts == ["original", *["empty"] * 5, "original", "a"]
    assert sorted(message.split()[0] for message in caplog.messages) == [
        f"pages:0:{offset}" for offset in (1, 2, 3, 4)
    ]
    assert "KeyError: 'text'" in caplog.text


def test_waiting_records_are_judged_ahead_within_a_bound(dedup):
    async def run():
        stream = stream_of([document(f"d{n}", n) for n in range(600)])
        await anext(pairs := deduplicate(stream, dedup, **BY_FIELDS))
        assert stream.channel.queue.qsize() == 599
        await pairs.aclose()

    asyncio.run(run())
    assert dedup.check(text(500), time=1e9).status == "duplicate"
    assert dedup.check(text(501), time=1e9).status == "original"


def test_a_record_that_the_stream_skips_is_not_indexed(dedup):
    async def run():
        stream = stream_of([document("a", 1), document("spam", 2), document("b", 2)])
        stream = stream.filter(lambda page: page["id"] != "spam")
        return await take(2, deduplicate(stream, dedup, **BY_FIELDS))

    assert [(page["id"], verdict.status) for page, verdict in asyncio.run(run())] == [
        ("a", "original"),
        ("b", "original"),
    ]


def test_the_loop_is_free_while_judging_and_a_cancelled_wait_loses_nothing(dedup):
    judging, go_on = threading.Event(), threading.Event()

    def slow_text(page):
        judging.set()
        assert go_on.wait(60)
        return page["text"]

    async def run():
        stream = stream_of([document("a", 1), document("b", 1)])
        message = stream.channel.queue._queue[0].message
        waiting = asyncio.create_task(take(1, deduplicate(stream, dedup, document=slow_text)))
        while not judging.is_set():
            await asyncio.sleep(0.01)
        waiting.cancel()
        await asyncio.wait([waiting])
        go_on.set()
        pairs = deduplicate(stream, dedup, document=slow_text)
        page, verdict = await anext(pairs)
        assert (page["id"], verdict.status, message.acked) == ("a", "original", False)
        await anext(pairs)
        assert message.acked

    asyncio.run(run())


@pytest.mark.parametrize("shutting_down", [False, True])
def test_leaving_the_loop_acknowledges_the_record_except_in_a_shutdown(dedup, shutting_down):
    async def run():
        stream = stream_of([document("a", 1), document("b", 2)])
        messages = [event.message for event in stream.channel.queue._queue]
        await anext(pairs := deduplicate(stream, dedup, **BY_FIELDS))
        if shutting_down:
            stream.app._stopped.set()
        await pairs.aclose()
        return [message.acked for message in messages]

    assert asyncio.run(run()) == [not shutting_down, False]


def test_an_agent_can_be_tested_in_fausts_test_context(dedup):
    async def run():
        app = faust.App("test", web_enabled=False)
        app.finalize()
        app.flow_control.resume()

        @app.agent(app.topic("pages"))
        async def statuses(stream):
            async for _, verdict in deduplicate(stream, dedup, **BY_FIELDS):
                yield verdict.status

        async with statuses.test_context() as agent:
            for page in document("a", 1), document("b", 1):
                await agent.put(page)
            return list(agent.results.values())

    assert asyncio.run(run()) == ["original", "duplicate"]


@pytest.mark.parametrize(
    ("fault", "expected"),
    [(RuntimeError, [None, "b"]), (asyncio.CancelledError, [None, "b"]), (None, ["a", "a"])],
)
def test_the_record_that_an_agent_fails_on_is_forgotten(dedup, fault, expected):
    pages = [document("z", 2), document("a", 1), document("b", 1), document("c", 1)]

    async def run():
        stream = stream_of(pages)

        @stream.app.agent(stream.channel)
        async def agent(_):
            async for page, _verdict in deduplicate(stream, dedup, **BY_FIELDS):
                if page["id"] == "a" and fault:
                    raise fault
                if page["id"] == "a":
                    break

        agent.supervisor = agent._new_supervisor()
        actor = await agent._start_task(index=0)
        await asyncio.wait([actor.actor_task])
        rest = await take(2, deduplicate(stream, dedup, **BY_FIELDS))  # both were judged ahead
        return [verdict.duplicate_of for _, verdict in rest]

    assert asyncio.run(run()) == expected
    assert dedup.check(text(2), time=1e9).duplicate_of == "z"


def test_verdict_notes_of_format_1_stay_readable(dedup):
    notes = {"faust-1:pages:0:7": b'["0387a72833ddaf67", "duplicate", "a", 0.9, "5b"]'}
    dedup._change(lambda _: (None, notes))
    assert judge(dedup, ["x"], [100_007], {"document": str}) == ["a"]


def test_a_shutdown_does_not_wait_for_a_failed_index_nor_acknowledge(dedup, caplog):
    async def run():
        stream = stream_of([document("a", 1)])
        message = stream.channel.queue._queue[0].message
        waiting = asyncio.create_task(take(1, deduplicate(stream, dedup, **BY_FIELDS)))
        while "the index failed" not in caplog.text:
            await asyncio.sleep(0.01)
        stream.app._stopped.set()
        with pytest.raises(ValueError, match="closed"):
            await waiting
        assert not message.acked

    dedup.close()
    asyncio.run(run())


def test_a_look_alike_keeps_its_difference_when_it_is_delivered_again(dedup):
    async def run():
        stream = stream_of([{"id": "a", "text": FIRST}, {"id": "b", "text": SECOND}])
        return await take(2, deduplicate(stream, dedup, **BY_FIELDS))

    for _ in range(2):
        _, (_, verdict) = asyncio.run(run())
        assert_kept(msgspec.to_builtins(verdict), "a")
