"""One shard's index: it turns requests into replies and changelog records."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from stream_dedup.dedup.batch import UNDATED, Batch
from stream_dedup.dedup.engine import Engine, Stats
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import StateError
from stream_dedup.index.folder import erase_state
from stream_dedup.kafka.client._records import Record
from stream_dedup.kafka.client.producer import RecordBuffer
from stream_dedup.kafka.client.topic import Headers
from stream_dedup.kafka.worker.formats import (
    EVERY_SHARD,
    MESSAGE_BYTES,
    PROGRESS_HEADER,
    VERSION,
    WHICHEVER_KNOWS,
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
        self.cpu_seconds = 0.0
        """Of the thread that uses it."""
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
            for request, verdicts in zip(group, self._answer(group), strict=True):
                for reply in _replies(request.sequence, range(len(request.ids)), verdicts):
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

    def _answer(self, group: list[Request]) -> list[dict[int, Verdict]]:
        """For each request, verdicts by position."""
        if withdrawn := group[0].withdrawn:
            self.engine.withdraw(*zip(*withdrawn, strict=True))
        positions: Sequence[Sequence[int]] = [range(len(request.ids)) for request in group]
        if any(request.homes for request in group):
            positions = self._concerns(group)
        batch = _batch(group, positions, self._settings.sketcher.settings, self._number)
        verdicts = iter(self.engine.judge(batch))
        return [dict(zip(some, verdicts, strict=False)) for some in positions]

    def _concerns(self, group: list[Request]) -> list[Sequence[int]]:
        """Leaves out the other shards' documents, unless this one may know their ids."""
        wanted = self.engine.known({id for request in group for id in request.ids})
        for request in group:
            wanted.update(
                id
                for id, home, edit in zip(request.ids, request.homes, request.edits, strict=True)
                if home == self._number or home == EVERY_SHARD or edit.old_id
            )
        return [[at for at, id in enumerate(each.ids) if id in wanted] for each in group]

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
        self.stats, self.cpu_seconds = self.engine.stats(with_disk=False), time.thread_time()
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
        count += len(request.sketches) or len(request.ids)
    if group:
        yield group


def _batch(
    group: list[Request], positions: Sequence[Sequence[int]], layout: SketchSettings, shard: int
) -> Batch:
    """The documents at these positions. What a request leaves out of a row is zeros."""
    columns: dict[str, list[Any]] = defaultdict(list)
    for request, some in zip(group, positions, strict=True):
        request.scopes = request.scopes or [None] * len(request.ids)
        for name in "ids", "scopes", "times", "sources", "edits":
            if column := getattr(request, name):
                columns[name] += column if len(some) == len(column) else [column[at] for at in some]
        for at in some if request.upsert else ():
            edit, home = request.edits[at], request.homes[at] if request.homes else shard
            edit.from_log, edit.if_known = True, home == WHICHEVER_KNOWS
            edit.elsewhere = home >= 0 and home != shard
            if at not in request.sketches:
                known = request.fingerprints[at] if edit.elsewhere else b""
                request.sketches[at] = known.ljust(layout.row_bytes, b"\0")
        columns["rows"] += map(request.sketches.__getitem__, some)
    batch = Batch(columns["ids"], join_rows(layout, columns["rows"]), sources=columns["sources"])
    batch.times = [UNDATED if each is None else each for each in columns["times"]]
    batch.scopes, batch.edits = columns["scopes"], columns["edits"]
    if any(request.former for request in group):
        pairs = zip(group, positions, strict=True)
        batch.former = [each.former.get(at, b"") for each, some in pairs for at in some]
    return batch


def _replies(sequence: int, covered: range, verdicts: dict[int, Verdict]) -> Iterator[bytes]:
    """Encodes the verdicts as one reply, or as several if long ids make it too large."""
    reply = Reply(VERSION, sequence, covered.start, covered.stop)
    for at, verdict in verdicts.items():
        if at in covered:
            if verdict.cluster and verdict.similarity is None and not verdict.change:
                reply.clusters[at] = verdict.cluster
            else:
                reply.others[at] = verdict
    if len(content := _encode(reply)) <= MESSAGE_BYTES:
        yield content
    else:
        yield from _replies(sequence, covered[: len(covered) // 2], verdicts)
        yield from _replies(sequence, covered[len(covered) // 2 :], verdicts)
