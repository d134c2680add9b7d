"""Judges Faust's records, each only once however often it is delivered. It runs in a thread."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import time as wall_clock
from typing import Any, NamedTuple

from faust.types import Message

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.deduplicator import LATEST_SECONDS, Deduplicator, Time
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError
from stream_dedup.features.document import Document
from stream_dedup.kafka.operator.redelivery import VerdictNote, lost_note
from stream_dedup.records.printable import printable

log = logging.getLogger("stream_dedup")


class Delivery(NamedTuple):
    message: Message
    value: Any


class _Entry(NamedTuple):
    id: str | int
    document: Document
    scope: str | None
    time: Time


@dataclass(frozen=True)
class Judge:
    deduplicator: Deduplicator
    document: Callable[[Any], Document]
    id: Callable[[Any], str | int] | None
    scope: Callable[[Any], str | None] | None
    time: Callable[[Any], Time] | None

    def verdicts(self, deliveries: Sequence[Delivery]) -> list[Verdict]:
        """Raises only if the index fails, and then remembers nothing."""
        notes = [VerdictNote(delivery.message) for delivery in deliveries]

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

    def forget(self, delivery: Delivery) -> None:
        """Takes back a record. It and its copies are judged again if they are delivered."""
        id = str(self._entry(delivery).id)

        def work(engine: Engine) -> tuple[None, dict[str, bytes]]:
            engine.forget([id])
            return None, {lost_note(id): b"lost", VerdictNote(delivery.message).name: b""}

        self.deduplicator._change(work)

    def _prepare(self, deliveries: list[Delivery]) -> Batch:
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

    def _entry(self, delivery: Delivery) -> _Entry:
        message, value = delivery
        if value is None:
            return _empty(message)  # a tombstone
        try:
            return _Entry(
                self.id(value) if self.id else _place(message),
                self.document(value),
                self.scope(value) if self.scope else None,
                self.time(value) if self.time else _timestamp(message),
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
