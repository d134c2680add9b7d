"""Judges the requests of many clients with one index, in batches with one commit each."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.stored_verdicts import StoredVerdicts
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import StreamDedupError
from stream_dedup.index.folder import folder_bytes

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
    reads: _Queue[Callable[[StoredVerdicts], Any], Any] = field(default_factory=_Queue)

    @property
    def futures(self) -> list[asyncio.Future[Any]]:
        return [
            *self.adds.answers,
            *self.forgets.answers,
            *self.checks.answers,
            *self.reads.answers,
        ]


class Judge:
    """For one event loop. The index is used in a thread, and requests that come meanwhile make
    the next batch. Requests wait for `run`, and may raise StoppingError.
    """

    def __init__(self, engine: Engine, state: Path) -> None:
        self.index_stats = engine.stats(with_disk=False)
        self.commits = 0
        self._is_stopping = False
        self._engine, self._state = engine, state
        self._is_catching_up = False
        self._waiting = _Waiting()
        self._has_work = asyncio.Event()
        self._has_work.set()  # `run` or the library may have added members
        self._failure: StreamDedupError | None = None

    def add(self, batch: Batch) -> asyncio.Future[list[Verdict]]:
        """The verdicts, once they are committed."""
        return self._submit(self._waiting.adds, batch)

    def forget(self, id: bytes) -> asyncio.Future[bool]:
        """Whether the id was known."""
        return self._submit(self._waiting.forgets, id)

    def check(self, batch: Batch) -> asyncio.Future[list[Verdict]]:
        return self._submit(self._waiting.checks, batch)

    def read(self, query: Callable[[StoredVerdicts], _Answer]) -> asyncio.Future[_Answer]:
        """What a short query finds among the committed verdicts."""
        return self._submit(self._waiting.reads, query)

    def disk_bytes(self) -> int:
        return folder_bytes(self._state)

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
                    if self._is_catching_up:
                        self._has_work.set()
        except asyncio.CancelledError:
            self._engine.commit(sync=True)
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
        engine = self._engine
        if adds := waiting.adds.requests:
            answers += _split(engine.judge(Batch.join(adds)), adds)
        if ids := waiting.forgets.requests:
            texts = [id.decode() for id in ids]
            verdicts = engine.stored.verdicts(ids)  # a deleted document has only that
            known = engine.forget(texts)
            answers += [bool(v or id in known) for id, v in zip(texts, verdicts, strict=True)]
        if adds or ids:
            engine.commit()
            self.commits += 1
            self.index_stats = engine.stats(with_disk=False)
        if checks := waiting.checks.requests:
            answers += _split(engine.check(Batch.join(checks)), checks)
        if adds or not waiting.reads.requests:  # a search should not wait for it
            self._is_catching_up = engine.stored.catch_up(sum(len(each.ids) for each in adds))
        return answers + [query(engine.stored) for query in waiting.reads.requests]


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


def _split(verdicts: list[Verdict], batches: Sequence[Batch]) -> list[list[Verdict]]:
    remaining = iter(verdicts)
    return [list(islice(remaining, len(batch.ids))) for batch in batches]
