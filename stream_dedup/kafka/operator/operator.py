"""The operator.

Faust's `take` acknowledges a whole batch when the agent fails on its first record. So records are
taken one at a time, as in a plain loop, and the speed of batches comes from judging ahead those
that wait in Faust's queue, without removing them.
"""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar, cast

from faust.agents import current_agent
from faust.types import EventT, Message, StreamT

from stream_dedup.dedup.deduplicator import Deduplicator, Time
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.features.document import Document
from stream_dedup.kafka.operator.judge import Delivery, Judge, log
from stream_dedup.records.printable import printable

T = TypeVar("T")

_AHEAD_RECORDS = 500
_AHEAD_BYTES = 4 * 2**20
_RETRY_SECONDS = 2


async def deduplicate(
    stream: StreamT[T],
    deduplicator: Deduplicator,
    *,
    document: Callable[[T], Document],
    id: Callable[[T], str | int] | None = None,
    scope: Callable[[T], str | None] | None = None,
    time: Callable[[T], Time] | None = None,
) -> AsyncIterator[tuple[T, Verdict]]:
    """Yields each value of an agent's stream with its verdict, in order.

    The four functions pick the arguments of `Deduplicator.add` from a value. They run in a thread,
    maybe ahead of the agent, so they must depend on the value alone. By default the id is
    TOPIC:PARTITION:OFFSET and the time is the record's timestamp. A tombstone is `empty`. So is a
    value that cannot be judged, whose cause is logged.

    A redelivered record gets its first verdict again, if it is within 100,000 offsets of the newest
    that this deduplicator's state has seen of its partition. A record is acknowledged only once the
    agent is through with it. If the agent fails instead, the record is forgotten, so that its next
    copy passes. If the index fails, it logs why and tries again.

    Delivery is Faust's: at least once. The index is this process's: other workers do not share it.
    """
    judge = Judge(deduplicator, document, id, scope, time)
    judged: dict[Message, Verdict] = {}
    watch = _CrashWatch(stream, judge)
    watch.start()
    # Closed at once, as in a plain loop: a restarted agent is given the same stream.
    async with aclosing(cast(AsyncGenerator[T, None], aiter(stream))) as values:
        async for value in values:
            event = stream.current_event
            if event is None:
                raise TypeError("deduplicate needs a stream of a topic or a channel")
            # Faust acknowledges when its loop ends for any reason, unless a reference is held.
            event.message.incref()
            if event.message not in judged:
                judged = await _judge_ahead(stream, event, value, judge)
            verdict = judged.pop(event.message)
            if verdict.status == "original" or verdict.change:
                watch.in_hand = Delivery(event.message, value)
            try:
                yield value, verdict
            except GeneratorExit:
                # The agent has left its loop, or is cancelled by a shutdown that does not wait.
                if not stream.app.should_stop:
                    event.ack()
                raise
            watch.in_hand = None
            event.ack()


@dataclass
class _CrashWatch:
    """Forgets the record that an agent crashes on, since Faust never delivers it again.

    A generator cannot tell an exception in its caller's loop from a `break`, but the actor can.
    """

    stream: StreamT[Any]
    judge: Judge = field(compare=False)
    in_hand: Delivery | None = field(default=None, compare=False)
    actor: Any = field(default=None, compare=False)

    def start(self) -> None:
        task = asyncio.current_task()
        for actor in getattr(current_agent(), "_actors", ()):
            if task and actor.actor_task is task:
                self.actor = actor
                task.remove_done_callback(self)  # the equal watch of an earlier loop
                task.add_done_callback(self)

    def __call__(self, _: object) -> None:
        # Not in a thread: it must be over before Faust restarts the agent.
        if self.in_hand and self.actor.crash_reason:
            self.judge.forget(self.in_hand)


async def _judge_ahead(
    stream: Any, event: EventT[Any], value: object, judge: Judge
) -> dict[Message, Verdict]:
    deliveries = [Delivery(event.message, value), *_waiting(stream)]
    try:
        verdicts = await _retry(stream.app, judge, deliveries)
    except asyncio.CancelledError:
        # Faust would commit past a single record left unacknowledged, so it has to come again.
        if not stream.app.should_stop:
            stream.channel.queue._queue.appendleft(event)
        raise
    return {
        delivery.message: verdict for delivery, verdict in zip(deliveries, verdicts, strict=True)
    }


async def _retry(app: Any, judge: Judge, deliveries: list[Delivery]) -> list[Verdict]:
    """Waits out a failing index, such as a full disk.

    After an exception Faust would go on with the next record, and `app.crash` may never exit.
    """
    while True:
        try:
            return await asyncio.to_thread(judge.verdicts, deliveries)
        except Exception as error:
            log.error("the index failed: %s; waiting to try again", printable(str(error)))
            await app.sleep(_RETRY_SECONDS)
            if app.should_stop:
                # Or the shutdown would wait for its acknowledgement for ever.
                app.consumer._unacked_messages.discard(deliveries[0].message)
                raise


def _waiting(stream: Any) -> list[Delivery]:
    """What the stream will yield next, as far as that is known."""
    if stream._processors or stream.join_strategy:
        return []  # they may change or skip a value, and one that is skipped must not be indexed
    deliveries, size = [], 0
    for event in islice(stream.channel.queue._queue, _AHEAD_RECORDS):
        size += event.message.serialized_value_size
        if size > _AHEAD_BYTES:
            break
        deliveries.append(Delivery(event.message, event.value))
    return deliveries
