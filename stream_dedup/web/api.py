"""What the routes under /v1 share: the bearer token, errors as JSON, and being measured."""

import hmac
import json
import logging
import time
from collections.abc import Awaitable, Callable

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from stream_dedup.web.serve_metrics import ServeMetrics

View = Callable[[web.Request], Awaitable[bytes]]


class Refusal(Exception):
    def __init__(self, status: int, cause: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.headers = headers


def api_handler(
    name: str, method: str, view: View, token: str | None, metrics: ServeMetrics
) -> Handler:
    """`view` returns JSON or raises a Refusal. It is called only for a client with the token."""
    duration = metrics.request_seconds.labels(name)

    async def handle(request: web.Request) -> web.Response:
        started = time.perf_counter()
        try:
            if token:
                _check_token(request, token)
            if request.method != method:
                raise Refusal(405, f"use {method}", {"Allow": method})
            response = web.Response(body=await view(request))
        except Refusal as refusal:
            body = json.dumps({"error": str(refusal)}).encode()
            response = web.Response(body=body, status=refusal.status, headers=refusal.headers)
        response.content_type = "application/json"
        response.headers["X-Content-Type-Options"] = "nosniff"
        metrics.requests.labels(name, response.status).inc()
        duration.observe(time.perf_counter() - started)
        return response

    return handle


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
