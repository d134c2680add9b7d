"""One shard's index, and its place in the changelog. For one thread at a time."""

from collections.abc import Sequence
from pathlib import Path

import msgspec

from stream_dedup.dedup.engine import Engine, Stats
from stream_dedup.index.folder import erase_state
from stream_dedup.kafka.client.topic import Headers, Record
from stream_dedup.kafka.worker.formats import PROGRESS_HEADER, Bookmark, Decoder, Progress
from stream_dedup.kafka.worker.pipeline import Pipeline
from stream_dedup.kafka.worker.transaction import Transaction
from stream_dedup.kafka.worker.verdicts import judge

_NOTE = "kafka"
_MILESTONES = 32  # about so many in the live log, so trimming leaves a thirty-second too much


class Shard:
    def __init__(self, path: Path, number: int, pipeline: Pipeline, memory: int) -> None:
        self.path = path
        self.bookmark = Bookmark(1, pipeline.id)
        self.stats = Stats()
        self.trim_before = 0
        """No earlier changelog record holds a live original."""
        self._pipeline = pipeline
        self._number = number
        self._memory = self._wanted_memory = memory
        self._engine: Engine | None = None
        self._pending: tuple[Progress, bool] | None = None  # the last changelog record in flight
        self._decode_bookmark = Decoder(msgspec.msgpack.Decoder(Bookmark), f"state {path}")
        self._decode_progress = Decoder(
            msgspec.msgpack.Decoder(Progress), f"a record in {pipeline.settings.changelog}"
        )

    @property
    def engine(self) -> Engine:
        if self._engine is None:
            settings = self._pipeline.settings
            self._engine = Engine(
                settings.sketcher.settings,
                settings.options.rule,
                recorded=settings.options.recorded(settings.sketcher),
                state=self.path,
                memory=self._memory,
                journal=True,
            )
        return self._engine

    def rewind(self) -> None:
        """To the last commit."""
        self.engine.rollback()
        self._pending = None
        note = self.engine.note(_NOTE)
        self.bookmark = self._decode_bookmark(note) if note else Bookmark(1, self._pipeline.id)
        self._review()

    def replay(self, records: list[Record]) -> None:
        self.engine.replay(*(record.value for record in records if record.value is not None))
        for record in records:
            progress = self._decode_progress(dict(record.headers).get(PROGRESS_HEADER))
            self._advance(record.offset, progress, holds_message=record.value is not None)
        self._commit()

    def judge(self, transaction: Transaction) -> None:
        """Adds the changelog to the outbox too: at least one record, to carry the offset."""
        judge(transaction, self.engine, self._pipeline.settings)
        messages: Sequence[tuple[int, bytes | None]] = self.engine.changelog() or [(0, None)]
        for end, message in messages:
            progress = Progress(1, transaction.next_offset, end)
            headers: Headers = [(PROGRESS_HEADER, msgspec.msgpack.encode(progress))]
            transaction.outbox.add(
                transaction.topics.changelog, self._number, None, message, headers
            )
            self._pending = progress, message is not None

    def keep(self, changelog_end: int) -> None:
        """Commits what `judge` did, now that Kafka has."""
        assert self._pending
        (progress, holds_message), self._pending = self._pending, None
        self._advance(changelog_end - 1, progress, holds_message=holds_message)
        self._commit()

    def resize(self, memory: int) -> None:
        """At once, or after the batch that is in flight."""
        self._wanted_memory = memory
        if self._pending is None and memory != self._memory:
            self._memory = memory
            if self._engine:
                self._engine.resize(memory)

    def _advance(self, offset: int, progress: Progress, *, holds_message: bool) -> None:
        """Notes that the changelog has been applied up to and including `offset`."""
        self.bookmark.changelog = offset + 1
        self.bookmark.sketched = progress.sketched
        stones = self.bookmark.milestones
        spacing = (offset - stones[0][0]) // _MILESTONES if stones else 0
        if holds_message and (not stones or offset > stones[-1][0] + spacing):
            stones.append((offset, progress.end))

    def _commit(self) -> None:
        self.engine.commit({_NOTE: msgspec.msgpack.encode(self.bookmark)})
        self._review()

    def _review(self) -> None:
        self.resize(self._wanted_memory)
        self.stats = self.engine.stats()
        # The last expired milestone stays in the log, so that there is always a message.
        stones, expired = self.bookmark.milestones, self.engine.first_live
        while len(stones) > 1 and stones[1][1] <= expired:
            del stones[0]
        if stones and stones[0][1] <= expired:
            self.trim_before = stones[0][0]

    def erase(self) -> None:
        self.close()
        erase_state(self.path)
        self.stats, self.trim_before = Stats(), 0
        self.bookmark = Bookmark(1, self._pipeline.id)

    def close(self) -> None:
        engine, self._engine = self._engine, None
        if engine:
            engine.close()
