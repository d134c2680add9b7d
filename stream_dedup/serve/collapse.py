"""The routes that answer from stored verdicts, as described in schemas/openapi.json."""

import json
import re
from collections.abc import Awaitable, Callable, Sequence
from operator import attrgetter, methodcaller
from typing import Any, Literal
from urllib.parse import unquote_to_bytes

import msgspec
from aiohttp import web
from msgspec.structs import replace

from stream_dedup.dedup.stored_version import StoredVerdicts
from stream_dedup.dedup.verdict import Member, Verdict
from stream_dedup.records.events import feed_event
from stream_dedup.serve.api import Api, Call, Refusal, View, parse
from stream_dedup.serve.feed.store import FeedStore

Id = str | int
Ranked = Sequence[tuple[Id, Verdict | None]]
Read = Callable[[Callable[[StoredVerdicts | FeedStore], Any]], Awaitable[Any]]
"""Runs a query on a store. Only the store's writer knows when that is safe."""

UNKNOWN_ID = "no document has this id"
_EXAMPLE = '{"ids": ["first", "second"]}, best first'
_PAGE = 100


class _Hits(msgspec.Struct):
    ids: list[Id]
    prefer: Literal["original"] | None = None


def escaped(id: str) -> str:
    """The library takes ids that are not valid Unicode, such as some file names. JSON does not."""
    return id.encode(errors="backslashreplace").decode()


def event(id: str | bytes, verdict: Verdict) -> bytes:
    """A feed event, with its ids escaped."""
    if isinstance(id, bytes):
        id = escaped(id.decode("utf-8", "surrogatepass"))
    for member in "duplicate_of", "similar_to", "replaces":
        if (other := getattr(verdict, member)) and not other.isascii():
            verdict = replace(verdict, **{member: escaped(other)})
    return feed_event(id, verdict)


def collapse(ranked: Ranked, prefer_original: bool) -> dict[str, list[Any]]:
    """Keeps one of each cluster, at the cluster's best rank, and all that have no cluster."""
    chosen: dict[str, Id] = {}
    if prefer_original:
        for id, verdict in ranked:
            # Up to 0.3.0, an original that was sent again became a duplicate of itself.
            if verdict and verdict.cluster and verdict.duplicate_of in (None, str(id)):
                chosen.setdefault(verdict.cluster, id)
    kept: list[Id] = []
    suppressed, placed = [], set()
    for id, verdict in ranked:
        if not (cluster := verdict and verdict.cluster):
            kept.append(id)
            continue
        shown = chosen.setdefault(cluster, id)
        if cluster not in placed:
            placed.add(cluster)
            kept.append(shown)
        if id != shown:
            suppressed.append({"id": id, "by": shown})
    return {"kept": kept, "suppressed": suppressed}


def document_id(request: web.Request) -> bytes:
    """The id in the path of /v1/documents/{id}."""
    if request.query_string:
        # Ignoring it would answer for another page: the one without the query.
        raise Refusal(400, "this route takes no query; percent-encode the id, with ? as %3F")
    path = request.raw_path.partition("/v1/documents/")[2]
    id = unquote_to_bytes(path.encode("utf-8", "surrogateescape"))
    if id.decode(errors="ignore").encode() != id:
        raise Refusal(404, UNKNOWN_ID)
    return id


class CollapseViews:
    def __init__(self, read: Read) -> None:
        self._read = read

    def routes(self, api: Api, **document_views: View) -> list[web.RouteDef]:
        """`document_views` are further methods of /v1/documents/{id}."""
        return [
            api.route("collapse", {"POST": self._collapse}),
            api.route("verdicts", {"POST": self._verdicts}),
            api.route("documents", {"GET": self._document, **document_views}, "/{id:(?s:.*)}"),
            api.route("clusters", {"GET": self._cluster}, "/{cluster:(?s:.*)}"),
        ]

    async def _collapse(self, call: Call) -> bytes:
        ranked, prefer = await self._read_hits(call)
        answer = collapse(ranked, prefer_original=bool(prefer))
        call.api.collapsed.update({outcome: len(ids) for outcome, ids in answer.items()})
        if await self._read(attrgetter("is_far_behind")):  # a search must not wait for the counts
            return json.dumps(answer).encode()
        clusters = {id: verdict.cluster for id, verdict in ranked if verdict and verdict.cluster}
        sizes = await self._sizes(*{*clusters.values()})
        copies = {
            id: max(sizes[clusters[id]] - 1, 0) if id in clusters else 0 for id in answer["kept"]
        }
        return json.dumps(answer | {"copies": copies}).encode()

    async def _verdicts(self, call: Call) -> bytes:
        ranked, _ = await self._read_hits(call)
        events = b",".join(event(escaped(str(id)), verdict) for id, verdict in ranked if verdict)
        unknown = json.dumps([id for id, verdict in ranked if not verdict])
        return b'{"verdicts":[%b],"unknown":%b}' % (events, unknown.encode())

    async def _read_hits(self, call: Call) -> tuple[Ranked, str | None]:
        """And what the request prefers. A repeated id counts once, or it would hide itself."""
        hits = parse(await call.body(), _Hits, _EXAMPLE)
        call.api.limits.check_count(len(hits.ids), "ids")
        ids: dict[bytes, Id] = {}
        for id in hits.ids:
            ids.setdefault(str(id).encode("utf-8", "surrogatepass"), id)
        return list(zip(ids.values(), await self._find(*ids), strict=True)), hits.prefer

    async def _document(self, call: Call) -> bytes:
        id = document_id(call.request)
        [verdict] = await self._find(id)
        if verdict is None:
            raise Refusal(404, UNKNOWN_ID)
        return event(id, verdict)

    async def _cluster(self, call: Call) -> bytes:
        query, most = call.request.query, call.api.limits.max_ids
        limit, cursor = query.get("limit", str(min(_PAGE, most))), query.get("cursor", "")
        if not (re.fullmatch("[0-9]{1,9}", limit) and int(limit)):
            raise Refusal(400, "limit must be a positive integer")
        if not re.fullmatch("([0-9a-f]{2})*", cursor):
            raise Refusal(400, "cursor must be the value of next in the previous page")
        cluster = call.request.match_info["cluster"].encode(errors="replace").decode()
        count = min(int(limit), most)
        found = await self._members(cluster, bytes.fromhex(cursor), count + 1)
        if not (found or cursor):
            raise Refusal(404, "no document is in this cluster")
        events = b",".join(event(id, verdict) for _, id, verdict in found[:count])
        following = b',"next":"%b"' % found[count][0].hex().encode() if found[count:] else b""
        size = (await self._sizes(cluster))[cluster]
        return b'{"size":%d,"members":[%b]%b}' % (size, events, following)

    def _find(self, *ids: bytes) -> Awaitable[list[Verdict | None]]:
        return self._read(lambda store: store.verdicts(ids))

    async def _sizes(self, *clusters: str) -> dict[str, int]:
        found: list[int] = []
        while len(found) < len(clusters):
            found += await self._read(methodcaller("sizes", clusters[len(found) :]))
        return dict(zip(clusters, found, strict=True))

    async def _members(self, cluster: str, start: bytes, count: int) -> list[Member]:
        """In steps, between which other requests are answered: few entries may still be live."""
        found: list[Member] = []
        at: bytes | None = start
        while at is not None and len(found) < count:
            step = methodcaller("members", cluster, at, count - len(found))
            page, at = await self._read(step)
            found += page
        return found
