"""Which connections and requests a service lets in, whatever its routes are."""

import resource
import socket
from asyncio import Transport
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

IDLE_SECONDS = 30
_MOST_CONNECTIONS = 10_000


def is_loopback(name: str) -> bool:
    with suppress(OSError, ValueError):
        return all(ip_address(found[4][0]).is_loopback for found in socket.getaddrinfo(name, None))
    return False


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
