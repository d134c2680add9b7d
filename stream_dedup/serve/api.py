"""What the routes under /v1 share: the token, limits on bodies, errors as JSON, and metrics."""

import asyncio
import hmac
import json
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from aiohttp import web
from aiohttp.http import HttpProcessingError

from stream_dedup.errors import StateError, StreamDedupError
from stream_dedup.records.pool import ChildDiedError
from stream_dedup.serve.judge import StoppingError
from stream_dedup.serve.metrics import RequestMetrics
from stream_dedup.units import format_size

_LEAST_CAPACITY = 64 * 2**20
_REQUEST_BYTES = 16 * 2**10  # about what aiohttp holds for a request
_SMALL_BYTES = 2**20  # a request up to this size may exceed the capacity by half
_BODY_SECONDS = 30
_RETRY = {"Retry-After": "1"}


@dataclass(frozen=True)
class Limits:
    """Who may send requests, and how large they may be."""

    token: str | None = field(repr=False)
    max_ids: int
    max_body_bytes: int

    def check_count(self, count: int, noun: str) -> None:
        if count > self.max_ids:
            raise Refusal(413, f"{count} {noun} are more than {self.max_ids} (--max-ids)")


class Refusal(Exception):
    """`members` are added to the JSON error."""

    def __init__(
        self, status: int, cause: str, headers: dict[str, str] | None = None, **members: object
    ) -> None:
        super().__init__(status, cause)  # so that a child process can pickle it
        self.status, self.cause, self.headers, self.members = status, cause, headers, members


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
            raise Refusal(503, "the service is overloaded; try again later", _RETRY)
        api.reserved += size
        self.reserved += size

    async def body(self) -> bytes:
        """After any decompression."""
        self._check_size(self.request.content_length or 0)
        try:
            # A small body comes with its headers, and needs no timer.
            if self.request.content.is_eof():
                return await self._read()
            async with asyncio.timeout(_BODY_SECONDS):
                return await self._read()
        except TimeoutError:
            raise Refusal(408, f"the body did not arrive within {_BODY_SECONDS} s") from None
        except (web.RequestPayloadError, OSError):
            raise Refusal(400, "the body is cut short, or not in its Content-Encoding") from None

    async def _read(self) -> bytes:
        # Memory is reserved as the body arrives, so a client that only promises one takes none.
        chunks, size = [], 0
        while chunk := await self.request.content.readany():
            size += len(chunk)
            self._check_size(size)
            self.reserve(len(chunk))
            chunks.append(chunk)
        return b"".join(chunks)

    def _check_size(self, size: int) -> None:
        if size > self.api.limits.max_body_bytes:
            limit = format_size(self.api.limits.max_body_bytes)
            raise Refusal(413, f"the body is over {limit} (--max-body-size)")


View = Callable[[Call], Awaitable[bytes]]
"""Returns JSON, or raises a Refusal."""


class Api:
    """Makes routes from views. `fail` is given any error after which the service must stop."""

    def __init__(
        self,
        limits: Limits,
        fail: Callable[[StreamDedupError], None],
        why_not_ready: Callable[[], str | None],
    ) -> None:
        self.limits = limits
        self.capacity = max(_LEAST_CAPACITY, 4 * limits.max_body_bytes)
        self.reserved = 0
        self.metrics = RequestMetrics(lambda: self.reserved)
        self._fail, self._why_not_ready = fail, why_not_ready

    def route(self, name: str, path: str, views: Mapping[str, View]) -> web.RouteDef:
        """`views` is by method. `name` labels the route's metrics."""
        duration = self.metrics.request_seconds.labels(name)

        async def handle(request: web.Request) -> web.Response:
            started, call = time.perf_counter(), Call(request, self)
            try:
                response = web.Response(body=await self._answer(call, views))
            except Refusal as refusal:
                body = json.dumps({"error": refusal.cause, **refusal.members}).encode()
                response = web.Response(body=body, status=refusal.status, headers=refusal.headers)
            finally:
                self.reserved -= call.reserved
            response.content_type = "application/json"
            response.headers["X-Content-Type-Options"] = "nosniff"
            self.metrics.requests.labels(name, response.status).inc()
            duration.observe(time.perf_counter() - started)
            return response

        return web.route("*", path, handle)

    async def _answer(self, call: Call, views: Mapping[str, View]) -> bytes:
        if self.limits.token:
            _check_token(call.request, self.limits.token)
        if not (view := views.get(call.request.method)):
            raise Refusal(405, f"use {' or '.join(views)}", {"Allow": ", ".join(views)})
        if reason := self._why_not_ready():
            raise Refusal(503, f"the service is not ready: {reason}", _RETRY)
        call.reserve(_REQUEST_BYTES)
        try:
            return await view(call)
        except StoppingError:
            raise Refusal(503, "the service is stopping", _RETRY) from None
        except ChildDiedError as error:
            raise Refusal(503, str(error), _RETRY) from None
        except StateError as error:
            self._fail(error)
            raise Refusal(503, "the service has failed, and is stopping", _RETRY) from None


def log_only_our_own_faults() -> None:
    """aiohttp would also log a malformed request, and quote the header with the token."""

    def is_ours(record: logging.LogRecord) -> bool:
        error = record.exc_info and record.exc_info[1]
        return not isinstance(error, HttpProcessingError | web.RequestPayloadError)

    server_log = logging.getLogger("aiohttp.server")
    server_log.setLevel(logging.ERROR)
    server_log.addFilter(is_ours)


def _check_token(request: web.Request, token: str) -> None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        cause = "send the token in a header, as Authorization: Bearer TOKEN"
    elif not (given.isascii() and hmac.compare_digest(given.strip(), token)):
        cause = "the token is wrong"
    else:
        return
    raise Refusal(401, cause, {"WWW-Authenticate": "Bearer"})
