"""The routes that judge and forget documents, as described in schemas/openapi.json."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from aiohttp import web

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError
from stream_dedup.hosting.stats import Match, VerdictStats
from stream_dedup.records.options import Options
from stream_dedup.records.pool import Pool
from stream_dedup.serve.api import Api, Call, Limits, Refusal
from stream_dedup.serve.collapse import UNKNOWN_ID, document_id, escaped, event
from stream_dedup.serve.documents import Posted, parse_body, read_batch
from stream_dedup.serve.judge import Judge
from stream_dedup.sketch.sketcher import Sketcher

_INLINE_BYTES = 2**15  # of text, which takes less time to sketch than to hand to a thread
_CHUNK_BYTES = 2**18
_LARGE_BYTES = 2**21  # decoding JSON holds the GIL, so a child decodes any body larger than this
_DOCUMENT_BYTES = 2**11  # about what a document's sketch, verdict and row take together


class JudgingViews:
    def __init__(self, api: Api, judge: Judge, pool: Pool, options: Options) -> None:
        self.stats = VerdictStats()
        self._api, self._judge, self._pool, self._options = api, judge, pool, options
        self._threads = ThreadPoolExecutor(pool.size, "parse")

    def routes(self) -> list[web.RouteDef]:
        return [
            self._api.route("add", "/v1/add", {"POST": self._add}),
            self._api.route("check", "/v1/check", {"POST": self._check}),
        ]

    async def forget(self, call: Call) -> bytes:
        id = document_id(call.request)
        if not await self._judge.forget(id):
            raise Refusal(404, UNKNOWN_ID)
        return json.dumps({"forgotten": id.decode()}).encode()

    async def _add(self, call: Call) -> bytes:
        batch, is_list = await self._read(call, needs_id=True)
        verdicts = await self._judge.add(batch)
        now = time.time()
        matches = [
            Match(id, escaped(verdict.duplicate_of), verdict.similarity or 0, now)
            for id, verdict in zip(batch.ids, verdicts, strict=True)
            if verdict.duplicate_of is not None
        ]
        differences = [verdict.difference for verdict in verdicts if verdict.difference]
        self.stats.count(Counter([verdict.status for verdict in verdicts]), matches, differences)
        return _answer(batch, verdicts, is_list)

    async def _check(self, call: Call) -> bytes:
        batch, is_list = await self._read(call, needs_id=False)
        return _answer(batch, await self._judge.check(batch), is_list)

    async def _read(self, call: Call, needs_id: bool) -> tuple[Batch, bool]:
        """The request's documents, all sketched, and whether they were sent as a list."""
        body, limits, options = await call.body(), self._api.limits, self._options
        if (size := len(body)) > _LARGE_BYTES:
            posted, is_list = await asyncio.get_running_loop().run_in_executor(
                self._threads,
                partial(self._pool.call, _read_large, options, limits, body, needs_id),
            )
        else:
            posted, is_list = _parse(body, limits)
        del body
        if isinstance(posted, Batch):
            call.reserve(_DOCUMENT_BYTES * len(posted.ids))
            return posted, is_list
        call.reserve(_DOCUMENT_BYTES * len(posted))
        with _refusing_bad_documents(is_list):
            if not posted or (size <= _INLINE_BYTES and not any(each.html for each in posted)):
                return read_batch(self._pool.sketcher, options, posted, 0, needs_id), is_list
            return await self._prepare_in_parallel(posted, size, needs_id), is_list

    async def _prepare_in_parallel(self, posted: list[Posted], size: int, needs_id: bool) -> Batch:
        def call(first: int) -> Batch:
            part = posted[first : first + step]
            if any(each.html or each.features for each in part):
                return self._pool.call(read_batch, self._options, part, first, needs_id)
            # Sketching a text releases the GIL, so it need not be copied to a child.
            return read_batch(self._pool.sketcher, self._options, part, first, needs_id)

        loop = asyncio.get_running_loop()
        step = max(1, len(posted) * _CHUNK_BYTES // size)
        calls = [
            loop.run_in_executor(self._threads, call, at) for at in range(0, len(posted), step)
        ]
        # All are awaited, so that the first bad document is the one that is named.
        batches = []
        for result in await asyncio.gather(*calls, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
            batches.append(result)
        return Batch.join(batches)


def _read_large(
    sketcher: Sketcher, options: Options, limits: Limits, body: bytes, needs_id: bool
) -> tuple[Batch | list[Posted], bool]:
    """Runs in a child. Several pages come back unsketched, to be shared among all children."""
    posted, is_list = _parse(body, limits)
    if sum(bool(each.html) for each in posted) > 1:
        return posted, is_list
    with _refusing_bad_documents(is_list):
        return read_batch(sketcher, options, posted, 0, needs_id), is_list


def _parse(body: bytes, limits: Limits) -> tuple[list[Posted], bool]:
    with _refusing_bad_documents(is_list=True):  # it gives a position only in a list
        posted, is_list = parse_body(body)
    limits.check_count(len(posted), "documents")
    return posted, is_list


@contextmanager
def _refusing_bad_documents(is_list: bool) -> Iterator[None]:
    try:
        yield
    except DocumentError as error:
        if is_list and error.position is not None:
            cause = f"documents[{error.position}]: {error.cause}"
            raise Refusal(400, cause, position=error.position) from None
        raise Refusal(400, error.cause) from None


def _answer(batch: Batch, verdicts: list[Verdict], is_list: bool) -> bytes:
    events = b",".join(map(event, batch.ids, verdicts))
    return b'{"verdicts":[%b]}' % events if is_list else events
