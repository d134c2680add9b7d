"""Judges the requests of many clients with one index, in batches with one commit each."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Generic, TypeVar

from msgspec.structs import replace

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.verdict import Verdict, members
from stream_dedup.errors import StreamDedupError
from stream_dedup.service.judged_store import JudgedStore
from stream_dedup.service.verdict_store import Row

_Request = TypeVar("_Request")
_Answer = TypeVar("_Answer")


class StoppingError(StreamDedupError):
    """The service is stopping, and has not answered the request."""


@dataclass
class _Queue(Generic[_Request, _Answer]):
    requests: list[_Request] = field(default_factory=list)
    answers: list[asyncio.Future[_Answer]] = field(default_factory=list)


@dataclass
class _Waiting:
    """The requests for one batch. They are concurrent, so any order among them is valid."""

    adds: _Queue[Batch, list[Verdict]] = field(default_factory=_Queue)
    forgets: _Queue[bytes, bool] = field(default_factory=_Queue)
    checks: _Queue[Batch, list[Verdict]] = field(default_factory=_Queue)

    @property
    def futures(self) -> list[asyncio.Future[Any]]:
        return [*self.adds.answers, *self.forgets.answers, *self.checks.answers]


class Judge:
    """For one event loop. The index is used in a thread, and requests that come meanwhile make
    the next batch. `add`, `forget` and `check` wait for `run`, and may raise StoppingError.
    """

    def __init__(self, engine: Engine, store: JudgedStore, rule: Rule) -> None:
        self.store = store
        self.index_stats = engine.stats(with_disk=False)
        self.commits = 0
        self._is_stopping = False
        self._engine, self._rule = engine, rule
        self._waiting = _Waiting()
        self._has_work = asyncio.Event()
        self._failure: StreamDedupError | None = None

    def add(self, batch: Batch) -> asyncio.Future[list[Verdict]]:
        """The verdicts, once they are committed."""
        return self._submit(self._waiting.adds, batch)

    def forget(self, id: bytes) -> asyncio.Future[bool]:
        """Whether the id was known."""
        return self._submit(self._waiting.forgets, id)

    def check(self, batch: Batch) -> asyncio.Future[list[Verdict]]:
        return self._submit(self._waiting.checks, batch)

    def why_not_ready(self) -> str | None:
        return "stopping" if self._is_stopping else None

    def fail(self, error: StreamDedupError) -> None:
        """Ends `run` with an error that a request has met."""
        self._failure = error
        self._has_work.set()

    async def run(self) -> None:
        """Until it is cancelled, when it finishes the current batch, or until an error."""
        loop = asyncio.get_running_loop()
        try:
            with ThreadPoolExecutor(1, "judge") as thread:
                while await self._has_work.wait():
                    if self._failure:
                        raise self._failure
                    self._has_work.clear()
                    batch, self._waiting = self._waiting, _Waiting()
                    await _answer(batch, loop.run_in_executor(thread, self._process, batch))
        except asyncio.CancelledError:
            self.store.sync()
            raise
        finally:
            self._is_stopping = True
            _refuse(self._waiting)

    def _submit(
        self, queue: _Queue[_Request, _Answer], request: _Request
    ) -> asyncio.Future[_Answer]:
        if self._is_stopping:
            raise StoppingError
        queue.requests.append(request)
        queue.answers.append(asyncio.get_running_loop().create_future())
        self._has_work.set()
        return queue.answers[-1]

    def _process(self, waiting: _Waiting) -> list[object]:
        """The answers, in the order of `waiting.futures`."""
        answers: list[object] = []
        rows: dict[bytes, Row | None] = {}
        engine = self._engine
        if adds := waiting.adds.requests:
            answers += _split(self._add(Batch.join(adds), rows), adds)
        if ids := waiting.forgets.requests:
            texts = [id.decode() for id in ids]
            indexed = engine.forget(texts)
            for id, text, verdict in zip(ids, texts, self.store.verdicts(ids), strict=True):
                answers.append(bool(text in indexed or verdict or rows.get(id)))
                rows[id] = None
        if rows:
            self.store.commit(rows, engine.cutoff)
            self.commits += 1
            self.index_stats = engine.stats(with_disk=False)
        if checks := waiting.checks.requests:
            answers += _split(_escaped(engine.check(Batch.join(checks))), checks)
        return answers

    def _add(self, batch: Batch, rows: dict[bytes, Row | None]) -> list[Verdict]:
        """Judges the batch, and puts what is to be stored into `rows`."""
        verdicts, times = _escaped(self._engine.judge(batch)), batch.times or []
        if self._rule.renew:
            matched = {v.duplicate_of.encode() for v in verdicts if v.duplicate_of}
            rows |= self.store.renewed(matched, max(times, default=0))
        ranks = self.store.next_ranks(len(verdicts))
        for id, verdict, rank, time in zip(batch.ids, verdicts, ranks, times, strict=True):
            rows[id.encode()] = Row(members(verdict), rank, time)
        return verdicts


async def _answer(batch: _Waiting, processing: asyncio.Future[list[object]]) -> None:
    """Cancelling it still waits for the batch, whose clients must learn what was committed."""
    try:
        await asyncio.shield(processing)
    finally:
        if not processing.done():
            await asyncio.wait([processing])
        if processing.exception():
            _refuse(batch)
        for future, answer in zip(batch.futures, processing.result(), strict=True):
            if not future.cancelled():
                future.set_result(answer)


def _refuse(batch: _Waiting) -> None:
    for future in batch.futures:
        if not future.done():
            future.set_exception(StoppingError())


def _escaped(verdicts: list[Verdict]) -> list[Verdict]:
    """The library takes ids that are not valid Unicode, such as some file names. JSON does not."""
    for at, verdict in enumerate(verdicts):
        if (other := verdict.duplicate_of or verdict.similar_to) and not other.isascii():
            member = "duplicate_of" if verdict.duplicate_of else "similar_to"
            escaped = other.encode(errors="backslashreplace").decode()
            verdicts[at] = replace(verdict, **{member: escaped})
    return verdicts


def _split(verdicts: list[Verdict], batches: Sequence[Batch]) -> list[list[Verdict]]:
    remaining = iter(verdicts)
    return [list(islice(remaining, len(batch.ids))) for batch in batches]
