"""`deduplicate`, the filter inside the agents of a user's own Faust app.

Faust's `take` acknowledges a whole batch when the agent fails on its first record. So records are
taken one at a time, as in a plain loop, and the speed of batches comes from judging ahead those
that wait in Faust's queue, without removing them.
"""

import asyncio
import json
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from time import time as wall_clock
from typing import Any, NamedTuple, TypeVar, cast

from faust.agents import current_agent
from faust.types import EventT, Message, StreamT
from xxhash import xxh3_64

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.deduplicator import LATEST_SECONDS, Deduplicator, Time
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.verdict import Verdict, stored_form, verdict_from
from stream_dedup.errors import DocumentError, printable
from stream_dedup.features.document import Document
from stream_dedup.kafka.client.retrying import retry

log = logging.getLogger("stream_dedup")

T = TypeVar("T")

_AHEAD_RECORDS = 500
_AHEAD_BYTES = 4 * 2**20
_RETRY_SECONDS = 2
_REMEMBERED_OFFSETS = 100_000


class _Delivery(NamedTuple):
    message: Message
    value: Any


class _Entry(NamedTuple):
    id: str | int
    document: Document
    scope: str | None
    time: Time
    rank: float | None = None


async def deduplicate(
    stream: StreamT[T],
    deduplicator: Deduplicator,
    *,
    document: Callable[[T], Document],
    id: Callable[[T], str | int] | None = None,
    scope: Callable[[T], str | None] | None = None,
    time: Callable[[T], Time] | None = None,
    rank: Callable[[T], float | None] | None = None,
) -> AsyncIterator[tuple[T, Verdict]]:
    """Yields each value of an agent's stream with its verdict, in order.

    The five functions pick the arguments of `Deduplicator.add` from a value. They run in a thread,
    maybe ahead of the agent, so they must depend on the value alone. By default the id is
    TOPIC:PARTITION:OFFSET and the time is the record's timestamp. A tombstone is `empty`. So is a
    value that cannot be judged, whose cause is logged.

    A redelivered record gets its first verdict again, if it is within 100,000 offsets of the newest
    that this deduplicator's state has seen of its partition. A record is acknowledged only once the
    agent is through with it. If the agent fails instead, the record is forgotten, so that its next
    copy passes. If the index fails, it logs why and tries again.

    Delivery is Faust's: at least once. The index is this process's: other workers do not share it.
    """
    judge = _Judge(deduplicator, document, id, scope, time, rank)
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
                watch.in_hand = _Delivery(event.message, value)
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
    judge: "_Judge" = field(compare=False)
    in_hand: _Delivery | None = field(default=None, compare=False)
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
    stream: Any, event: EventT[Any], value: object, judge: "_Judge"
) -> dict[Message, Verdict]:
    """Waits out a failing index, such as a full disk.

    After an exception Faust would go on with the next record, and `app.crash` may never exit.
    """

    def report(error: Exception) -> None:
        log.error("the index failed: %s; waiting to try again", printable(str(error)))
        if stream.app.should_stop:
            # Or the shutdown would wait for its acknowledgement for ever.
            stream.app.consumer._unacked_messages.discard(event.message)
            raise error

    deliveries = [_Delivery(event.message, value), *_waiting(stream)]
    judging = partial(asyncio.to_thread, judge.verdicts, deliveries)
    try:
        verdicts = await retry(judging, report, _RETRY_SECONDS, _RETRY_SECONDS)
    except asyncio.CancelledError:
        # Faust would commit past a single record left unacknowledged, so it has to come again.
        if not stream.app.should_stop:
            stream.channel.queue._queue.appendleft(event)
        raise
    return {each.message: verdict for each, verdict in zip(deliveries, verdicts, strict=True)}


def _waiting(stream: Any) -> list[_Delivery]:
    """What the stream will yield next, as far as that is known."""
    if stream._processors or stream.join_strategy:
        return []  # they may change or skip a value, and one that is skipped must not be indexed
    deliveries, size = [], 0
    for event in islice(stream.channel.queue._queue, _AHEAD_RECORDS):
        size += event.message.serialized_value_size
        if size > _AHEAD_BYTES:
            break
        deliveries.append(_Delivery(event.message, event.value))
    return deliveries


@dataclass(frozen=True)
class _Judge:
    """Judges each record only once, however often it is delivered. It runs in a thread."""

    deduplicator: Deduplicator
    document: Callable[[Any], Document]
    id: Callable[[Any], str | int] | None
    scope: Callable[[Any], str | None] | None
    time: Callable[[Any], Time] | None
    rank: Callable[[Any], float | None] | None

    def verdicts(self, deliveries: Sequence[_Delivery]) -> list[Verdict]:
        """Raises only if the index fails, and then remembers nothing."""
        notes = [_VerdictNote(delivery.message) for delivery in deliveries]

        def judge_new(engine: Engine) -> tuple[list[Verdict], dict[str, bytes]]:
            first = [note.first_verdict(engine) for note in notes]
            new = [at for at, verdict in enumerate(first) if verdict is None]
            fresh: dict[int, Verdict] = {}
            if new:
                batch = self._prepare([deliveries[at] for at in new])
                fresh = dict(zip(new, engine.judge(batch), strict=True))
            verdicts = [verdict or fresh[at] for at, verdict in enumerate(first)]
            return verdicts, {notes[at].name: notes[at].encode(fresh[at]) for at in new}

        return self.deduplicator._change(judge_new)

    def forget(self, delivery: _Delivery) -> None:
        """Takes back a record. It and its copies are judged again if they are delivered."""
        id = str(self._entry(delivery).id)

        def work(engine: Engine) -> tuple[None, dict[str, bytes]]:
            engine.forget([id])
            return None, {_lost_note(id): b"lost", _VerdictNote(delivery.message).name: b""}

        self.deduplicator._change(work)

    def _prepare(self, deliveries: list[_Delivery]) -> Batch:
        def prepare(entries: list[_Entry]) -> Batch:
            return self.deduplicator._prepare(*zip(*entries, strict=True))

        entries = list(map(self._entry, deliveries))
        try:
            return prepare(entries)
        except DocumentError:
            for at, delivery in enumerate(deliveries):
                try:
                    prepare([entries[at]])
                except DocumentError as error:
                    entries[at] = _unjudged(delivery.message, error.cause)
            return prepare(entries)

    def _entry(self, delivery: _Delivery) -> _Entry:
        message, value = delivery
        if value is None:
            return _empty(message)  # a tombstone
        try:
            return _Entry(
                self.id(value) if self.id else _place(message),
                self.document(value),
                self.scope(value) if self.scope else None,
                self.time(value) if self.time else _timestamp(message),
                self.rank(value) if self.rank else None,
            )
        except Exception as error:
            return _unjudged(message, f"{type(error).__name__}: {error}")


def _unjudged(message: Message, cause: str) -> _Entry:
    """An exception would have Faust acknowledge the record, and the agent would never see it."""
    log.error("%s cannot be judged, and passes as empty: %s", _place(message), printable(cause))
    return _empty(message)


def _empty(message: Message) -> _Entry:
    return _Entry("", None, None, _timestamp(message))


def _place(message: Message) -> str:
    return f"{message.topic}:{message.partition}:{message.offset}"


def _timestamp(message: Message) -> float:
    seconds = message.timestamp or 0
    return min(seconds, LATEST_SECONDS - 1) if seconds > 0 else wall_clock()


def _lost_note(id: str) -> str:
    """Names the note that says the agent failed on this id, so that no verdict may name it."""
    return f"faust-1:lost:{xxh3_64(ascii(id).encode()).hexdigest()}"


class _VerdictNote:
    """A recent verdict by topic, partition and offset, so that a redelivered record gets its first.

    It is a note in the index, committed with the record's own entry:

        faust-1:TOPIC:PARTITION:SLOT    the digest and then `verdict.stored_form`, as a JSON array

    The slot is the offset modulo _REMEMBERED_OFFSETS, so new notes replace old ones. The digest
    covers offset, timestamp, key and value: it tells a record from others in its slot, and from
    its namesake in a topic that was deleted and created again.
    """

    def __init__(self, message: Message) -> None:
        slot = message.offset % _REMEMBERED_OFFSETS
        self.name = f"faust-1:{message.topic}:{message.partition}:{slot}"
        digest = xxh3_64(b"%d %d " % (message.offset, round((message.timestamp or 0) * 1000)))
        for part in message.key, message.value:
            # Only in Faust's in-memory channels and test contexts can it be other than bytes.
            digest.update(part if isinstance(part, bytes) else ascii(part).encode())
        self._digest = digest.hexdigest()
        self._has_offset = message.offset >= 0

    def first_verdict(self, engine: Engine) -> Verdict | None:
        if self._has_offset and (note := engine.note(self.name)):
            digest, *stored = json.loads(note)
            verdict = verdict_from(stored)
            is_void = verdict.duplicate_of and engine.note(_lost_note(verdict.duplicate_of))
            if digest == self._digest and not is_void:
                return verdict
        return None

    def encode(self, verdict: Verdict) -> bytes:
        # Not msgspec, which refuses an id with half a surrogate pair.
        return json.dumps([self._digest, *stored_form(verdict)]).encode()
