"""One shard's index: it turns requests into replies and changelog records."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.clock import UNDATED
from stream_dedup.dedup.engine import Engine, Stats
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import StateError
from stream_dedup.index.folder import erase_state
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.producer import RecordBuffer
from stream_dedup.kafka.client.topic import Headers
from stream_dedup.kafka.worker.formats import (
    MESSAGE_BYTES,
    PROGRESS_HEADER,
    VERSION,
    Checkpoint,
    Progress,
    Reply,
    Request,
    RequestRecord,
    decode,
)
from stream_dedup.kafka.worker.pipeline import Pipeline
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import join_rows

_NOTE = "kafka"
_GROUP_DOCUMENTS = 1000
_TRIM_POINTS = 32  # across the live part of the changelog, so trimming keeps about 3% too much
_encode = msgspec.msgpack.Encoder().encode


class Shard:
    """An engine and its checkpoint. It does no network I/O, and is not thread-safe.

    The index on disk only ever holds what the changelog has committed: call `commit_index` after
    the transaction with the result of `judge` has been committed, and `rewind` otherwise.
    """

    def __init__(self, path: Path, number: int, pipeline: Pipeline, memory: int) -> None:
        self.path = path
        self.checkpoint = Checkpoint(VERSION, pipeline.id)
        self.stats = Stats()
        self.trim_before = 0
        """No earlier changelog record holds a live original."""
        self._pipeline, self._settings, self._number = pipeline, pipeline.settings, number
        self._memory = self._wanted_memory = memory
        self._engine: Engine | None = None
        self._pending: tuple[Progress, bool] | None = None  # the last changelog record in flight
        self._sequences: dict[str, tuple[int, int]] = {}  # each partition's last epoch and request

    @property
    def engine(self) -> Engine:
        if self._engine is None:
            options = replace(self._settings.options, memory=self._memory)
            sketcher, by_id = self._settings.sketcher, options.mode == "feed"
            self._engine = Engine.open(options, sketcher, self.path, journal=True, by_id=by_id)
        return self._engine

    def rewind(self) -> None:
        """Discards everything since the index's last commit."""
        self.engine.rollback()
        self._pending, self._sequences = None, {}
        self.checkpoint = Checkpoint(VERSION, self._pipeline.id)
        if note := self.engine.note(_NOTE):
            self.checkpoint = decode(Checkpoint, note, f"state {self.path}")
            self.checkpoint.version = VERSION
        self._refresh()

    def replay(self, records: list[Record]) -> None:
        """Applies changelog records to the index, and commits it."""
        self.engine.replay(*(record.value for record in records if record.value is not None))
        place = f"a record in {self._settings.changelog}"
        for record in records:
            progress = decode(Progress, dict(record.headers).get(PROGRESS_HEADER), place)
            self._advance(record.offset, progress, holds_message=record.value is not None)
        self._commit()

    def judge(self, records: list[Record]) -> RecordBuffer:
        """Returns the replies and changelog records. One of the latter always has the offset."""
        buffer, topics, epochs = RecordBuffer(), self._pipeline.topics, dict(self.checkpoint.epochs)
        place = f"a record in {topics.requests.name}"
        decoded = (decode(RequestRecord, record.value, place).request for record in records)
        requests = (each for each in decoded if isinstance(each, Request))  # not an old release's
        for group in _groups(each for each in requests if self._admits(each, epochs)):
            verdicts = iter(self._answer(group))
            for request in group:
                for reply in _replies(request.sequence, 0, [*islice(verdicts, len(request.ids))]):
                    key = b"%d" % request.epoch
                    buffer.add(topics.replies, self._number, (None, key, reply, [], None))

        messages: list[tuple[int, bytes | None]] = [*self.engine.changelog()] or [(0, None)]
        for at, (end, message) in enumerate(messages, 1):
            progress = Progress(VERSION, records[-1].offset + 1, end)
            if at == len(messages):
                progress.epochs = dict(epochs.items() - self.checkpoint.epochs.items())
            headers: Headers = [(PROGRESS_HEADER, _encode(progress))]
            buffer.add(topics.changelog, self._number, (None, None, message, headers, None))
            self._pending = progress, message is not None
        return buffer

    def _admits(self, request: Request, epochs: dict[str, int]) -> bool:
        """Whether to answer a request. If so, its epoch and sequence number are recorded.

        A request is ignored if it was delivered before, or if its relay has been replaced. With
        upsert, such a request would bring back an old version of a document.
        """
        version = request.epoch, request.sequence
        if request.pipeline != self._pipeline.id or not request.partitions:
            return False
        if request.upsert != self._settings.options.upsert:  # left from before the rule changed
            return False
        for partition in request.partitions:
            if (
                epochs.get(partition, 0) > version[0]
                or self._sequences.get(partition, ()) >= version
            ):
                return False
        epochs |= dict.fromkeys(request.partitions, request.epoch)
        self._sequences |= dict.fromkeys(request.partitions, version)
        return True

    def _answer(self, group: list[Request]) -> list[Verdict]:
        if withdrawn := group[0].withdrawn:
            self.engine.withdraw(*zip(*withdrawn, strict=True))
        return self.engine.judge(_batch(group, self._settings.sketcher.settings))

    def commit_index(self, changelog_end: int) -> None:
        """Commits the changes of `judge` to the index, once Kafka has committed the changelog."""
        assert self._pending
        (progress, holds_message), self._pending = self._pending, None
        self._advance(changelog_end - 1, progress, holds_message=holds_message)
        self._commit()

    def resize(self, memory: int) -> None:
        """Changes the memory budget now, or after the batch that is in flight."""
        self._wanted_memory = memory
        if self._pending is None and memory != self._memory:
            self._memory = memory
            if self._engine:
                self._engine.resize(memory)

    def _advance(self, offset: int, progress: Progress, *, holds_message: bool) -> None:
        """Notes that the changelog has been applied up to and including `offset`."""
        self.checkpoint.changelog, self.checkpoint.requests = offset + 1, progress.next_offset
        self.checkpoint.epochs |= progress.epochs
        points = self.checkpoint.trim_points
        spacing = (offset - points[0][0]) // _TRIM_POINTS if points else 0
        if holds_message and (not points or offset > points[-1][0] + spacing):
            points.append((offset, progress.end))

    def _commit(self) -> None:
        self.engine.commit({_NOTE: _encode(self.checkpoint)})
        self._refresh()

    def _refresh(self) -> None:
        self.resize(self._wanted_memory)
        self.stats = self.engine.stats(with_disk=False)
        # The last expired trim point stays in the changelog, so that it is never empty.
        points, expired = self.checkpoint.trim_points, self.engine.first_live
        while len(points) > 1 and points[1][1] <= expired:
            del points[0]
        if points and points[0][1] <= expired:
            self.trim_before = points[0][0]

    def erase(self) -> None:
        with suppress(StateError):
            self.close()
        erase_state(self.path)
        self.stats, self.trim_before = Stats(), 0
        self.checkpoint = Checkpoint(VERSION, self._pipeline.id)

    def close(self) -> None:
        engine, self._engine = self._engine, None
        if engine:
            engine.close()


def _groups(requests: Iterable[Request]) -> Iterator[list[Request]]:
    """Groups requests to be judged as one batch. Only a group's first may withdraw records.

    A shard that is behind finds many small requests. Judged singly, they cost so much that it
    might never catch up, while the relays time out and send them again.
    """
    group: list[Request] = []
    count = 0
    for request in requests:
        if group and (request.withdrawn or count >= _GROUP_DOCUMENTS):
            yield group
            group, count = [], 0
        group.append(request)
        count += len(request.ids)
    if group:
        yield group


def _batch(group: list[Request], layout: SketchSettings) -> Batch:
    """The documents of these requests."""

    def joined(name: str) -> list[Any]:
        return [each for request in group for each in getattr(request, name) or ()]

    rows = [row for request in group for row in _rows(request, layout.row_bytes)]
    times = [UNDATED if time is None else time for time in joined("times")]
    scopes: list[str | None] = []
    for request in group:
        scopes += request.scopes or [None] * len(request.ids)
        for at, edit in enumerate(request.edits):
            edit.from_log, edit.elsewhere = True, at in request.elsewhere
    sketches = join_rows(layout, rows)
    batch = Batch(joined("ids"), sketches, scopes, times, joined("sources"), joined("edits"))
    if any(request.former for request in group):
        batch.former = [each.former.get(at, b"") for each in group for at in range(len(each.ids))]
    return batch


def _rows(request: Request, width: int) -> list[bytes]:
    """A row for each document. What the request leaves out of one is zeros."""
    partial, whole = dict.fromkeys(request.deletes, b"") | request.elsewhere, iter(request.sketches)
    return [
        partial[at].ljust(width, b"\0") if at in partial else next(whole)
        for at in range(len(request.ids))
    ]


def _replies(sequence: int, first: int, verdicts: list[Verdict]) -> Iterator[bytes]:
    """Encodes the verdicts as one reply, or as several if long ids make it too large."""
    others = {
        position: verdict
        for position, verdict in enumerate(verdicts, first)
        if verdict != Verdict("original", None, None, verdict.cluster)
    }
    clusters = [None if at in others else v.cluster for at, v in enumerate(verdicts, first)]
    content = _encode(Reply(VERSION, sequence, first, clusters, others))
    if len(content) <= MESSAGE_BYTES:
        yield content
    else:
        half = len(verdicts) // 2
        yield from _replies(sequence, first, verdicts[:half])
        yield from _replies(sequence, first + half, verdicts[half:])
