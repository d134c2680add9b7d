"""Starting and discarding aiokafka's clients without hanging."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.conn import create_conn
from aiokafka.protocol.metadata import MetadataRequest

from stream_dedup.kafka.client.settings import ClientSettings, split_address
from stream_dedup.kafka.errors import AccessError

_CLOSE_SECONDS = 2


@asynccontextmanager
async def open_consumer(client: ClientSettings, **arguments: Any) -> AsyncIterator[Any]:
    """Reads only committed records, commits nothing, and never moves its position unasked."""
    defaults = {
        "isolation_level": "read_committed",
        "enable_auto_commit": False,
        "auto_offset_reset": "none",
        "fetch_max_wait_ms": 1000,
        "consumer_timeout_ms": 1000,
    }
    consumer = AIOKafkaConsumer(**client.arguments() | defaults | arguments)
    try:
        async with asyncio.timeout(client.deadline):
            await consumer.start()
        yield consumer
    finally:
        if not await close_quietly(consumer.stop()):
            await close_quietly(consumer._client.close())


@asynccontextmanager
async def open_producer(client: ClientSettings, transactional_id: str) -> AsyncIterator[Any]:
    """Fences every earlier producer with this id, and settles the transaction it left open."""
    producer = AIOKafkaProducer(
        **client.arguments(),
        transactional_id=transactional_id,
        transaction_timeout_ms=client.transaction_timeout_ms,
        retry_backoff_ms=20,
    )
    try:
        async with asyncio.timeout(client.deadline):
            await producer.start()
        yield producer
    finally:
        if not await close_quietly(producer.stop()):
            await close_quietly(producer._sender.close())
            await close_quietly(producer.client.close())


async def close_quietly(closing: Awaitable[None]) -> bool:
    """Whether it worked. It runs as a task of its own, because aiokafka swallows cancellation."""
    task = asyncio.ensure_future(closing)
    await asyncio.wait([task], timeout=_CLOSE_SECONDS)
    return not task.cancel() and not task.cancelled() and task.exception() is None


async def diagnose(client: ClientSettings) -> Exception:
    """Why no broker can be reached. aiokafka reports a wrong password as it does a closed port."""
    problem = "it answers again"
    for address in client.brokers:
        try:
            await _greet(client, address)
        except (OSError, errors.KafkaError) as error:
            cause = error.__cause__ or error
            if refusal := _refusal(client, error) or _refusal(client, cause):
                return AccessError(f"{address} {refusal}; check --kafka-config")
            problem = _problem(error)
    return ConnectionError(f"no broker at {','.join(client.brokers)} ({problem})")


async def _greet(client: ClientSettings, address: str) -> None:
    async with asyncio.timeout(client.deadline):
        connection = await create_conn(*split_address(address, "--broker"), **client.security)
        try:
            await connection.send(MetadataRequest([]))
        finally:
            with suppress(OSError):
                connection.close()


def _refusal(client: ClientSettings, error: BaseException) -> str | None:
    if isinstance(error, errors.SaslAuthenticationFailed):
        return "refused the SASL user name or password"
    if isinstance(error, errors.UnsupportedSaslMechanismError | errors.IllegalSaslStateError):
        return f"does not offer sasl.mechanism={client.security['sasl_mechanism']}"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"has a certificate that cannot be trusted ({error.verify_message})"
    if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
        return f"refused the TLS handshake ({error.reason})"
    return None


def _problem(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    if isinstance(error, errors.KafkaError | ConnectionResetError):
        # A proxy before a broker that is down does the same, so this is no reason to give up.
        return "it closed the connection; is security.protocol in --kafka-config right?"
    return str(error)
