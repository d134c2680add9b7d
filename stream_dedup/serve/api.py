"""What the routes under /v1 share: the token, limits on bodies, errors as JSON, and metrics."""

import asyncio
import hmac
import json
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec
from aiohttp import web
from prometheus_client import Histogram, Metric

from stream_dedup.hosting.metrics import PREFIX, metric
from stream_dedup.units import format_size

_LEAST_CAPACITY = 64 * 2**20
_REQUEST_BYTES = 16 * 2**10  # about what aiohttp holds for a request
_SMALL_BYTES = 2**20  # a request up to this size may exceed the capacity by half
_BODY_SECONDS = 30
_SECONDS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)
_POSITION = re.compile(r"\$\.documents\[(\d+)\]")
_Body = TypeVar("_Body")


@dataclass(frozen=True)
class Limits:
    """Who may send requests, and how large they may be."""

    token: str | None = field(repr=False)
    max_ids: int
    max_body_bytes: int

    def check_count(self, count: int, noun: str) -> None:
        if count > self.max_ids:
            raise Refusal(413, f"{count} {noun} are more than {self.max_ids} (--max-ids)")


@dataclass(eq=False)
class Refusal(Exception):
    """An answer with an error. `position` is that of a bad document in the request's list."""

    status: int
    cause: str
    position: int | None = None
    headers: dict[str, str] | None = None

    def response(self) -> web.Response:
        body: dict[str, object] = {"error": self.cause}
        if self.position is not None:
            body = {"error": f"documents[{self.position}]: {self.cause}", "position": self.position}
        headers = {"Retry-After": "1"} if self.status == 503 else self.headers
        return web.json_response(body, status=self.status, headers=headers)


def parse(body: bytes, kind: type[_Body], example: str) -> _Body:
    """Raises a Refusal that names the member at fault, or the document."""
    try:
        # Unlike msgspec, json takes half a surrogate pair, as when JavaScript has cut a text.
        return msgspec.convert(json.loads(body), kind)
    except msgspec.ValidationError as error:
        cause, _, path = str(error).replace("`", "").partition(" - at ")
        if member := _POSITION.sub("", path).lstrip("$."):
            cause = f"{member}: {cause}"
        if position := _POSITION.match(path):
            raise Refusal(400, cause, int(position[1])) from None
        raise Refusal(400, f"{cause}; send {example}") from None
    except (ValueError, RecursionError) as error:
        raise Refusal(400, f"the body is not JSON ({error}); send {example}") from None


@dataclass(slots=True)
class Call:
    """A request to a view. The memory that it reserves is released when it is answered."""

    request: web.Request
    api: "Api"
    reserved: int = 0

    def reserve(self, size: int) -> None:
        """Refuses the request if there is no room, unless it is the only one.

        Small requests have room of their own, so that stalled uploads cannot shut them out.
        """
        api = self.api
        room = api.capacity * 3 // 2 if self.reserved + size <= _SMALL_BYTES else api.capacity
        if api.reserved + size > room and api.reserved > self.reserved:
            raise Refusal(503, "the service is overloaded; try again later")
        api.reserved += size
        self.reserved += size

    async def body(self) -> bytes:
        """Decompressed. Memory is reserved as it arrives, so a mere promise of one takes none."""
        chunks, size, most = [], 0, self.api.limits.max_body_bytes
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for chunk in self.request.content.iter_any():
                    size += len(chunk)
                    if max(size, self.request.content_length or 0) > most:
                        cause = f"the body is over {format_size(most)} (--max-body-size)"
                        raise Refusal(413, cause)
                    self.reserve(len(chunk))
                    chunks.append(chunk)
        except TimeoutError:
            raise Refusal(408, f"the body did not arrive within {_BODY_SECONDS} s") from None
        except (web.RequestPayloadError, OSError):
            raise Refusal(400, "the body is cut short, or not in its Content-Encoding") from None
        return b"".join(chunks)


View = Callable[[Call], Awaitable[bytes]]
"""Returns JSON, or raises a Refusal."""


class Api:
    """Makes routes from views."""

    def __init__(self, limits: Limits, why_not_ready: Callable[[], str | None]) -> None:
        self.limits = limits
        self.capacity = max(_LEAST_CAPACITY, 4 * limits.max_body_bytes)
        self.reserved = 0
        self.collapsed = Counter[str]()
        self._why_not_ready = why_not_ready
        self._requests = Counter[tuple[str, int]]()
        name, meaning = f"{PREFIX}request_seconds", "Time from a request's headers to its answer."
        self._seconds = Histogram(name, meaning, ["route"], registry=None, buckets=_SECONDS)

    def route(self, name: str, views: Mapping[str, View], rest: str = "") -> web.RouteDef:
        """Serves /v1/NAME, followed by `rest`. `views` is by method."""
        duration = self._seconds.labels(name)

        async def handle(request: web.Request) -> web.Response:
            started, call = time.perf_counter(), Call(request, self)
            try:
                response = web.Response(body=await self._answer(call, views))
            except Refusal as refusal:
                response = refusal.response()
            finally:
                self.reserved -= call.reserved
            response.content_type = "application/json"
            response.headers["X-Content-Type-Options"] = "nosniff"
            self._requests[name, response.status] += 1
            duration.observe(time.perf_counter() - started)
            return response

        return web.route("*", f"/v1/{name}{rest}", handle)

    def metrics(self) -> Iterator[Metric]:
        yield metric("pending_bytes", "Size of pending requests.", self.reserved)
        yield metric("requests_total", "Requests under /v1.", self._requests, "route", "code")
        yield metric("collapsed_ids_total", "Ids kept or suppressed.", self.collapsed, "outcome")
        yield from self._seconds.collect()

    async def _answer(self, call: Call, views: Mapping[str, View]) -> bytes:
        if self.limits.token:
            _check_token(call.request, self.limits.token)
        if not (view := views.get(call.request.method)):
            raise Refusal(405, f"use {' or '.join(views)}", headers={"Allow": ", ".join(views)})
        if reason := self._why_not_ready():
            raise Refusal(503, f"the service is not ready: {reason}")
        call.reserve(_REQUEST_BYTES)
        return await view(call)


def _check_token(request: web.Request, token: str) -> None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        cause = "send the token in a header, as Authorization: Bearer TOKEN"
    elif not (given.isascii() and hmac.compare_digest(given.strip(), token)):
        cause = "the token is wrong"
    else:
        return
    raise Refusal(401, cause, headers={"WWW-Authenticate": "Bearer"})
