"""A proxy between the client and one broker, which can hold back or answer single requests."""

import asyncio
import struct
from contextlib import asynccontextmanager, suppress
from unittest.mock import patch

from stream_dedup.kafka.client.codes import Code
from stream_dedup.kafka.client.connections import create_conn

PRODUCE, OFFSET_FETCH, API_VERSIONS, INIT_PRODUCER_ID = 0, 9, 18, 22
ADD_PARTITIONS_TO_TXN, END_TXN, TXN_OFFSET_COMMIT, DESCRIBE_TRANSACTIONS = 24, 26, 28, 65


async def _frame(reader):
    size = await reader.readexactly(4)
    return size + await reader.readexactly(int.from_bytes(size))


class Proxy:
    def __init__(self, address):
        self._host, _, self._port = address.rpartition(":")
        self._faults = {}
        self._held = None
        self.is_holding = asyncio.Event()
        self.versions = {}
        """By API key, the only version to offer, or None to offer no such request."""

    def hold_next(self, api_key):
        """The client's connection is closed, and the request waits for `release`."""
        self._faults[api_key] = "hold"

    def stall_next(self, api_key):
        """As `hold_next`, but the connection stays open."""
        self._faults[api_key] = "stall"

    def refuse_next(self, api_key):
        """Answers UNSUPPORTED_VERSION. The response must start with a throttle time and a code."""
        self._faults[api_key] = "refuse"

    def corrupt_next(self, api_key):
        self._faults[api_key] = "corrupt"

    async def release(self):
        """Delivers the held request, and waits for the broker's answer."""
        request, reader, writer = self._held
        writer.write(request)
        await _frame(reader)
        writer.close()

    async def serve(self, client_reader, client_writer):
        reader, writer = await asyncio.open_connection(self._host, self._port)
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while True:
                request = await _frame(client_reader)
                [api_key] = struct.unpack_from(">h", request, 4)
                fault = self._faults.pop(api_key, None)
                if fault in ("hold", "stall"):
                    self._held = request, reader, writer
                    self.is_holding.set()
                    if fault == "stall":
                        await client_reader.read()
                    client_writer.close()
                    return
                writer.write(request[:-2] + b"??" if fault == "corrupt" else request)
                response = bytearray(await _frame(reader))
                if fault == "refuse":
                    struct.pack_into(">h", response, 12, Code.UNSUPPORTED_VERSION)
                if api_key == API_VERSIONS:
                    self._limit_versions(response)
                client_writer.write(response)
        client_writer.close()
        writer.close()

    def _limit_versions(self, response):
        for start in range(14, len(response), 6):
            [key] = struct.unpack_from(">h", response, start)
            if key in self.versions:
                version = self.versions[key]
                row = (-1, 0, 0) if version is None else (key, version, version)
                struct.pack_into(">hhh", response, start, *row)


@asynccontextmanager
async def proxied(address):
    """Sends all of this process's connections to the broker through a Proxy."""
    proxy = Proxy(address)
    async with await asyncio.start_server(proxy.serve, "127.0.0.1", 0) as server:

        def connect(_, client):
            return create_conn(server.sockets[0].getsockname(), client)

        with patch("stream_dedup.kafka.client.connections.create_conn", connect):
            yield proxy
