"""The `serve` that judges documents itself. schemas/openapi.json describes its routes."""

import asyncio
import json
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from prometheus_client import Metric

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine, read_remembered
from stream_dedup.dedup.options import FilterOptions
from stream_dedup.dedup.stored_version import StoredVerdicts
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import StateError
from stream_dedup.hosting import host
from stream_dedup.hosting.host import is_loopback
from stream_dedup.hosting.metrics import (
    INDEX_METRICS,
    Match,
    VerdictStats,
    health_routes,
    metric,
    status_route,
    verdict_metrics,
)
from stream_dedup.index.folder import folder_bytes, holds_state
from stream_dedup.kafka.worker.state_folder import is_of_a_worker
from stream_dedup.records.options import Options
from stream_dedup.records.pool import ChildDiedError, Pool
from stream_dedup.serve.api import Api, Call, Limits, Refusal
from stream_dedup.serve.collapse import UNKNOWN_ID, CollapseViews, document_id, escaped, event
from stream_dedup.serve.documents import read_batch, read_body

log = logging.getLogger(__name__)

_INLINE_BYTES = 2**17  # of text, which holds up other requests for under 2 ms
_CHUNK_BYTES = 2**18
_DOCUMENT_BYTES = 2**11  # about what a document's sketch, verdict and row take together

_Answer = TypeVar("_Answer")
_KINDS = "add", "forget", "check", "read"


@dataclass(frozen=True)
class _ServeOptions(Options):
    adopted = FilterOptions.adopted  # like the library, it is given documents and not fields


def serve_judging(
    state: Path, listen: tuple[str, int], limits: Limits, options: Options, jobs: int
) -> None:
    """Judges documents with the index in `state`, until it is stopped."""
    if is_of_a_worker(state):
        raise StateError(f"state {state} is a worker's; give serve a folder of its own")
    if holds_state(state / "feed") and not holds_state(state):
        raise StateError(f"state {state} is a replica of a feed; give --feed, or another folder")
    options = _ServeOptions(**asdict(options)).continuing(read_remembered(state))
    sketcher = options.sketcher()
    with (
        Pool(sketcher, jobs, replaces_children=True) as pool,
        Engine.open(options, sketcher, state, by_id=True, keeps_verdicts=True) as engine,
    ):
        if engine.stored.lacks_some():
            log.warning(
                "state %s has documents with no stored verdict, and hits on them are never "
                "collapsed; add them again, or build the state with `run --upsert`",
                state,
            )
        judge = Judge(engine)
        api, views = Api(limits, judge.why_not_ready), _Views(judge, pool, options, state)
        hides_ids = bool(limits.token) or not is_loopback(listen[0])
        routes = [
            api.route("add", {"POST": views.add}),
            api.route("check", {"POST": views.check}),
            *CollapseViews(judge.read).routes(api, DELETE=views.forget),
            *health_routes(judge.why_not_ready, lambda: [*views.metrics(), *api.metrics()]),
            status_route("serve/status.html", views.stats, views.status, hides_ids=hides_ids),
        ]

        async def run() -> None:
            originals = f"{judge.index_stats.originals:,}"
            log.info("judging documents on %s, port %d, with %s originals", *listen, originals)
            await judge.run()

        host.host(run, listen, routes, bool(limits.token))


class _Request(NamedTuple):
    kind: str
    content: Any
    answer: asyncio.Future[Any]


class Judge:
    """Judges the requests of many clients with one index, in batches with one commit each.

    For one event loop. The index is used in a thread, and requests that come meanwhile make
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


class _Views:
    def __init__(self, judge: Judge, pool: Pool, options: Options, state: Path) -> None:
        self.stats = VerdictStats()
        self._judge, self._pool, self._options, self._state = judge, pool, options, state
        self._threads = ThreadPoolExecutor(pool.size, "parse")

    async def add(self, call: Call) -> bytes:
        batch, is_list = await self._read(call, needs_id=True)
        verdicts = await self._judge.add(batch)
        matches = [
            Match(id, escaped(verdict.duplicate_of), verdict.similarity or 0, time.time())
            for id, verdict in zip(batch.ids, verdicts, strict=True)
            if verdict.duplicate_of is not None
        ]
        differences = [verdict.difference for verdict in verdicts if verdict.difference]
        self.stats.count(Counter([verdict.status for verdict in verdicts]), matches, differences)
        return _as_json(batch, verdicts, is_list)

    async def check(self, call: Call) -> bytes:
        batch, is_list = await self._read(call, needs_id=False)
        return _as_json(batch, await self._judge.check(batch), is_list)

    async def forget(self, call: Call) -> bytes:
        id = document_id(call.request)
        if not await self._judge.forget(id):
            raise Refusal(404, UNKNOWN_ID)
        return json.dumps({"forgotten": id.decode()}).encode()

    def status(self) -> dict[str, object]:
        return {
            "name": "serve",
            "options": self._options,
            "index": self._judge.index_stats,
            "disk_bytes": folder_bytes(self._state),
            "problem": self._judge.why_not_ready(),
        }

    def metrics(self) -> Iterator[Metric]:
        yield from verdict_metrics(self.stats)
        yield metric("commits_total", "Batches of requests committed.", self._judge.commits)
        yield metric("index_disk_bytes", "The state's size on disk.", folder_bytes(self._state))
        for name, meaning in INDEX_METRICS.items():
            value = getattr(self._judge.index_stats, name.removesuffix("_total"))
            yield metric(f"index_{name}", meaning, value)

    async def _read(self, call: Call, needs_id: bool) -> tuple[Batch, bool]:
        """The request's documents, all sketched, and whether they were sent as a list."""
        body, limits, options = await call.body(), call.api.limits, self._options
        if len(body) <= _INLINE_BYTES and b'"html"' not in body:
            read, is_list = read_body(self._pool.sketcher, options, needs_id, limits, body)
        else:  # decoding JSON and parsing pages hold the GIL
            read, is_list = await self._in_child(read_body, needs_id, limits, body)
        call.reserve(_DOCUMENT_BYTES * len(read.ids if isinstance(read, Batch) else read))
        if isinstance(read, Batch):
            return read, is_list
        step = max(1, len(read) * _CHUNK_BYTES // len(body))
        firsts = range(0, len(read), step)
        parts = [self._in_child(read_batch, needs_id, read[at : at + step], at) for at in firsts]
        # All are awaited, so that the first bad document is the one that is named.
        batches: list[Any] = await asyncio.gather(*parts, return_exceptions=True)
        for result in batches:
            if isinstance(result, BaseException):
                raise result
        return Batch.join(batches), is_list

    async def _in_child(self, function: Callable[..., Any], *arguments: object) -> Any:
        call = partial(self._pool.call, function, self._options, *arguments)
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, call)
        except ChildDiedError as error:
            raise Refusal(503, str(error)) from None


def _as_json(batch: Batch, verdicts: list[Verdict], is_list: bool) -> bytes:
    events = b",".join(map(event, batch.ids, verdicts))
    return b'{"verdicts":[%b]}' % events if is_list else events
