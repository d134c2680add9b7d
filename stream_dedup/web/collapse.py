"""The routes under /v1, as described in schemas/openapi.json."""

import json
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote_to_bytes

from aiohttp import web

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import StateError
from stream_dedup.kafka.feed.follower import Follower
from stream_dedup.records.events import feed_event
from stream_dedup.units import format_size
from stream_dedup.web.api import Refusal, api_handler
from stream_dedup.web.serve_metrics import ServeMetrics

Id = str | int

_DOCUMENTS = "/v1/documents/"
_SHAPE = 'send {"ids": ["first", "second"]}, best first'


def collapse(ranked: Iterable[tuple[Id, Verdict | None]]) -> dict[str, list[Any]]:
    """Keeps the first of each cluster, and all that have none."""
    kept: list[Id] = []
    suppressed = []
    best: dict[str, Id] = {}
    for id, verdict in ranked:
        cluster = verdict.cluster if verdict else None
        if cluster in best:
            suppressed.append({"id": id, "by": best[cluster]})
            continue
        kept.append(id)
        if cluster:
            best[cluster] = id
    return {"kept": kept, "suppressed": suppressed}


class CollapseViews:
    def __init__(
        self, follower: Follower, metrics: ServeMetrics, max_ids: int, max_body_bytes: int
    ) -> None:
        self._follower = follower
        self._metrics = metrics
        self._max_ids = max_ids
        self._max_body_bytes = max_body_bytes

    def routes(self, token: str | None) -> list[web.RouteDef]:
        collapsing = api_handler("collapse", "POST", self._collapse, token, self._metrics)
        showing = api_handler("documents", "GET", self._document, token, self._metrics)
        listing = api_handler("verdicts", "POST", self._documents, token, self._metrics)
        return [
            web.route("*", "/v1/collapse", collapsing),
            web.route("*", "/v1/verdicts", listing),
            web.route("*", _DOCUMENTS + "{id:(?s:.*)}", showing),
        ]

    async def _collapse(self, request: web.Request) -> bytes:
        ids = await self._ids(request)
        answer = collapse(zip(ids.values(), self._verdicts(list(ids)), strict=True))
        for outcome, members in answer.items():
            self._metrics.ids.labels(outcome).inc(len(members))
        return json.dumps(answer).encode()

    async def _documents(self, request: web.Request) -> bytes:
        ids, events, unknown = await self._ids(request), [], []
        for (key, id), verdict in zip(ids.items(), self._verdicts(list(ids)), strict=True):
            if verdict:
                events.append(feed_event(key.decode(), verdict))
            else:
                unknown.append(id)
        return b'{"verdicts":[%b],"unknown":%b}' % (b",".join(events), json.dumps(unknown).encode())

    async def _document(self, request: web.Request) -> bytes:
        if request.query_string:
            # Ignoring it would answer for another page: the one without the query.
            raise Refusal(400, "this route takes no query; percent-encode the id, with ? as %3F")
        path = request.raw_path.partition(_DOCUMENTS)[2]
        id = unquote_to_bytes(path.encode("utf-8", "surrogateescape"))
        [verdict] = self._verdicts([id])
        if verdict is None:
            raise Refusal(404, "the feed has no document with this id")
        return feed_event(id.decode(), verdict)

    async def _ids(self, request: web.Request) -> dict[bytes, Id]:
        """By their keys in the feed. A repeat counts once, or it would suppress itself."""
        ids: dict[bytes, Id] = {}
        for id in self._parse(await self._read(request)):
            ids.setdefault(str(id).encode("utf-8", "surrogatepass"), id)
        return ids

    async def _read(self, request: web.Request) -> bytes:
        try:
            return await request.clone(client_max_size=self._max_body_bytes).read()
        except web.HTTPRequestEntityTooLarge:
            limit = format_size(self._max_body_bytes)
            raise Refusal(413, f"the body is over {limit} (--max-body-size)") from None
        except (web.RequestPayloadError, OSError):
            raise Refusal(400, "the body is cut short, or not in its Content-Encoding") from None

    def _parse(self, body: bytes) -> list[Id]:
        try:
            # Not msgspec: one id with half a surrogate pair must not fail a whole search.
            content = json.loads(body)
        except (ValueError, RecursionError) as error:
            raise Refusal(400, f"the body is not JSON ({error}); {_SHAPE}") from None
        ids = content.get("ids") if isinstance(content, dict) else None
        if not isinstance(ids, list):
            raise Refusal(400, f"the body has no array of ids; {_SHAPE}")
        if len(ids) > self._max_ids:
            raise Refusal(413, f"{len(ids)} ids are more than {self._max_ids} (--max-ids)")
        for position, id in enumerate(ids):
            if type(id) not in (str, int):
                raise Refusal(400, f"ids[{position}] must be a string or an integer")
        return ids

    def _verdicts(self, ids: list[bytes]) -> list[Verdict | None]:
        try:
            return self._follower.store.verdicts(ids)
        except StateError as error:
            self._follower.fail(error)
            raise Refusal(503, "this replica cannot read its state, and is stopping") from None
