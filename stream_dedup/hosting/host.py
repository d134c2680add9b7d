"""Runs a service until a signal stops it, with its web server."""

import asyncio
import ctypes
import gc
import logging
import os
import resource
import signal
import socket
from asyncio import Transport
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager, nullcontext, suppress
from functools import cache
from ipaddress import ip_address
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from stream_dedup.errors import StreamDedupError
from stream_dedup.records.columns import LONGEST_NAME

log = logging.getLogger(__name__)
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # as in malloc.h
_LINE_BYTES = 12 * LONGEST_NAME + 100  # a request line with any id in it, percent-encoded

Main = Callable[[], Coroutine[Any, Any, None]]

IDLE_SECONDS = 30
_MOST_CONNECTIONS = 10_000


def host(
    main: Main,
    listen: tuple[str, int] | None = None,
    routes: Iterable[web.RouteDef] = (),
    has_token: bool = False,
) -> None:
    """Runs `main` until it ends, or until SIGTERM or SIGINT cancels it. Raises what it raises.

    With `listen` it serves these routes and no others. Without, nothing listens.
    """
    # A batch is many thousands of short-lived objects. By default each would set off collections.
    gc.freeze()
    gc.set_threshold(200_000)
    _keep_freed_memory()
    for number in (signal.SIGUSR1, signal.SIGUSR2):  # as log rotation may send
        signal.signal(number, signal.SIG_IGN)

    async def serve() -> None:
        async with _listening(listen, routes, has_token) if listen else nullcontext():
            await _until_stopped(main)

    asyncio.run(serve())


def _keep_freed_memory() -> None:
    """glibc would give each batch's buffers back, and the kernel would clear them for the next."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 2**24)
        mallopt(_M_TRIM_THRESHOLD, 2**26)
        mallopt(_M_TOP_PAD, 2**24)


async def _until_stopped(main: Main) -> None:
    running = asyncio.create_task(main())
    cancel_once = cache(running.cancel)  # a second signal must not cut the clean-up short

    def stop(number: signal.Signals) -> None:
        log.info("stopping on %s", number.name)
        cancel_once()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop, number)
    with suppress(asyncio.CancelledError):
        await running


@asynccontextmanager
async def _listening(
    address: tuple[str, int], routes: Iterable[web.RouteDef], has_token: bool
) -> AsyncIterator[None]:
    door = Door(address[0], has_token=has_token)
    app = web.Application(middlewares=[door.middleware])
    app.add_routes(routes)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    logging.getLogger("aiohttp.server").setLevel(logging.ERROR)
    runner = web.AppRunner(
        app,
        access_log=None,
        keepalive_timeout=IDLE_SECONDS,
        max_line_size=_LINE_BYTES,
        shutdown_timeout=2,  # by default it waits a minute for a half-sent request
    )
    await runner.setup()
    door.watch(runner.server)
    try:
        await web.TCPSite(runner, *address).start()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise StreamDedupError(f"cannot listen on the --listen address: {reason}") from None
    try:
        yield
    finally:
        await runner.cleanup()


class Door:
    """Keeps out the pages in a user's browser, and connections that would use up the open files.

    A foreign page can post to any address, and its request then has that page's `Origin`. It can
    also point a name of its own at loopback, and its request then has that name as its `Host`. A
    token defeats the second, so a proxy may pass any `Host` to a service that has one.
    """

    def __init__(self, address: str, *, has_token: bool) -> None:
        self._checks_host = is_loopback(address) and not has_token
        self._names = {address.lower(), "localhost"}
        files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._room = min(_MOST_CONNECTIONS, files // 4) if files > 0 else _MOST_CONNECTIONS
        # Each connection's unanswered request. The one that was used longest ago is first.
        self._open: dict[web.RequestHandler, web.Request | None] = {}

    def watch(self, server: Any) -> None:
        """Takes aiohttp's `Server`, which has no limit on connections."""
        connection_made, connection_lost = server.connection_made, server.connection_lost

        def admit(connection: web.RequestHandler, transport: Transport) -> None:
            connection_made(connection, transport)
            self._open[connection] = None
            if len(self._open) > self._room:
                self._make_room()

        def release(connection: web.RequestHandler, error: BaseException | None = None) -> None:
            self._open.pop(connection, None)
            connection_lost(connection, error)

        server.connection_made, server.connection_lost = admit, release

    @web.middleware
    async def middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if cause := self._why_foreign(request):
            return web.json_response({"error": cause}, status=403)
        self._note_use(request.protocol, request)
        try:
            return await handler(request)
        finally:
            self._note_use(request.protocol, None)

    def _note_use(self, connection: web.RequestHandler, request: web.Request | None) -> None:
        if connection in self._open:
            del self._open[connection]
            self._open[connection] = request

    def _make_room(self) -> None:
        """Ends the connection that has longest kept us waiting, for a request or for its body."""
        longest = next(
            connection
            for connection, request in self._open.items()
            if request is None or not request.content.is_eof()
        )
        del self._open[longest]
        if longest.transport:
            longest.transport.abort()  # `close` would wait for a client that reads no answer

    def _why_foreign(self, request: web.Request) -> str | None:
        host, origin = request.headers.get("Host", "").lower(), request.headers.get("Origin")
        if origin is not None and origin.lower().partition("://")[2] != host:
            return "requests from a web page of another origin are refused"
        if self._checks_host and host and not self._is_own(host):
            return "without a token, the Host header must be localhost or a loopback address"
        return None

    def _is_own(self, host: str) -> bool:
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        with suppress(ValueError):
            return ip_address(name).is_loopback
        return name in self._names


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp would also log a malformed request, and quote the header with the token."""
    error = record.exc_info and record.exc_info[1]
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError)


def is_loopback(name: str) -> bool:
    with suppress(OSError, ValueError):
        return all(ip_address(found[4][0]).is_loopback for found in socket.getaddrinfo(name, None))
    return False
