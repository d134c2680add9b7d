"""Judges the requests of many clients with one index, in batches with one commit each."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.stored_verdicts import StoredVerdicts
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.serve.api import Refusal

_Answer = TypeVar("_Answer")
_KINDS = "add", "forget", "check", "read"


class _Request(NamedTuple):
    kind: str
    content: Any
    answer: asyncio.Future[Any]


class Judge:
    """For one event loop. The index is used in a thread, and requests that come meanwhile make
    the next batch. Requests wait for `run`, and get a Refusal once that has ended.
    """

    def __init__(self, engine: Engine) -> None:
        self.index_stats = engine.stats(with_disk=False)
        self.commits = 0
        self._engine = engine
        self._is_stopping = self._is_catching_up = False
        self._waiting: list[_Request] = []
        self._has_work = asyncio.Event()

    def add(self, batch: Batch) -> asyncio.Future[list[Verdict]]:
        """The verdicts, once they are committed."""
        return self._submit("add", batch)

    def forget(self, id: bytes) -> asyncio.Future[bool]:
        """Whether the id was known."""
        return self._submit("forget", id)

    def check(self, batch: Batch) -> asyncio.Future[list[Verdict]]:
        return self._submit("check", batch)

    def read(self, query: Callable[[StoredVerdicts], _Answer]) -> asyncio.Future[_Answer]:
        """What a short query finds among the committed verdicts."""
        return self._submit("read", query)

    def why_not_ready(self) -> str | None:
        return "stopping" if self._is_stopping else None

    async def run(self) -> None:
        """Until it is cancelled, when it finishes the current batch, or until an error."""
        loop, batch = asyncio.get_running_loop(), []
        try:
            with ThreadPoolExecutor(1, "judge") as thread:
                while True:
                    # The requests are concurrent, so any order among them is valid.
                    batch = sorted(self._waiting, key=lambda each: _KINDS.index(each.kind))
                    self._waiting = []
                    self._has_work.clear()
                    await _answer(batch, loop.run_in_executor(thread, self._process, batch))
                    if not self._is_catching_up:
                        await self._has_work.wait()
        except asyncio.CancelledError:
            self._engine.commit(sync=True)
            raise
        finally:
            self._is_stopping = True
            for request in batch + self._waiting:
                if not request.answer.done():
                    request.answer.set_exception(Refusal(503, "the service is stopping"))

    def _submit(self, kind: str, content: object) -> asyncio.Future[Any]:
        if self._is_stopping:
            raise Refusal(503, "the service is stopping")
        self._waiting.append(_Request(kind, content, asyncio.get_running_loop().create_future()))
        self._has_work.set()
        return self._waiting[-1].answer

    def _process(self, batch: list[_Request]) -> list[object]:
        """Takes the requests in the order of _KINDS, and answers in the same."""
        adds, ids, checks, reads = ([r.content for r in batch if r.kind == each] for each in _KINDS)
        engine = self._engine
        answers: list[object] = [*_together(engine.judge, adds)]
        if ids:
            texts = [id.decode() for id in ids]
            verdicts = engine.stored.verdicts(ids)  # a deleted document has only that
            known = engine.forget(texts)
            answers += [bool(v or id in known) for id, v in zip(texts, verdicts, strict=True)]
        if adds or ids:
            engine.commit()
            self.commits += 1
            self.index_stats = engine.stats(with_disk=False)
        answers += _together(engine.check, checks)
        if adds or not reads:  # a search should not wait for it
            self._is_catching_up = engine.stored.catch_up(sum(len(each.ids) for each in adds))
        return answers + [query(engine.stored) for query in reads]


async def _answer(batch: list[_Request], processing: asyncio.Future[list[object]]) -> None:
    """Cancelling it still waits for the batch, whose clients must learn what was committed."""
    try:
        await asyncio.shield(processing)
    finally:
        for request, answer in zip(batch, await processing, strict=True):
            if not request.answer.cancelled():
                request.answer.set_result(answer)


def _together(judge: Callable[[Batch], list[Verdict]], batches: list[Batch]) -> list[list[Verdict]]:
    """Each batch's verdicts, from one call."""
    verdicts = iter(judge(Batch.join(batches)) if batches else ())
    return [list(islice(verdicts, len(batch.ids))) for batch in batches]
