"""Connections to single brokers, and what their failures mean."""

import asyncio
import logging
import ssl
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from aiokafka import errors
from aiokafka.conn import AIOKafkaConnection
from aiokafka.protocol.metadata import MetadataRequest

from stream_dedup.kafka.client.codes import Code
from stream_dedup.kafka.client.http import ServiceError
from stream_dedup.kafka.client.retrying import RetriableError
from stream_dedup.kafka.client.settings import Address, ClientSettings
from stream_dedup.kafka.errors import AccessError, UnsupportedRequestError

log = logging.getLogger(__name__)

_LOGIN_GRACE_SECONDS = 300
_STAGGER_SECONDS = 0.25


class NoAnswerError(RetriableError):
    """A request got no answer. If it `was_sent`, the broker may act on it at any later time."""

    def __init__(self, broker: Address, problem: str, *, was_sent: bool = True) -> None:
        super().__init__(f"broker {broker}: {problem}")
        self.problem, self.was_sent = problem, was_sent


class RequestTimeoutError(NoAnswerError):
    """The broker kept the connection open for `request.timeout.ms` without answering."""


class NoBrokerError(RetriableError):
    """None of the known addresses answers."""


class LoginError(RetriableError):
    """A broker refuses credentials that were accepted before."""


class _Connection(AIOKafkaConnection):  # type: ignore[misc]
    def authenticator_oauth(self) -> Any:
        return self._sasl_oauth_token_provider  # `Tokens`, which notices a refusal


async def create_conn(broker: Address, client: ClientSettings) -> Any:
    common = {"client_id": client.client_id, "request_timeout_ms": client.request_timeout_ms}
    connection = _Connection(*broker, **common, **client.security)
    await connection.connect()
    return connection


class Connections:
    """Opens connections as they are needed, one for each broker and channel.

    A broker serves a connection's requests one at a time. So a request that may wait there for
    long, as a fetch does, names a `channel` of its own.
    """

    def __init__(
        self, client: ClientSettings, on_throttle: Callable[[float], None] | None = None
    ) -> None:
        self._client, self._known, self._on_throttle = client, client.known, on_throttle
        self._open: dict[tuple[Address, str], Any] = {}
        self._opening: dict[tuple[Address, str], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._throttled_until: dict[tuple[Address, str], float] = {}

    async def send(self, request: Any, broker: Address, channel: str) -> Any:
        """Returns the response. Raises NoAnswerError, LoginError or a StreamDedupError."""
        link = broker, channel
        # A broker that throttles does not read from the connection until that time is over.
        if (left := self._throttled_until.pop(link, 0) - time.monotonic()) > 0:
            await asyncio.sleep(left)
        connection = await self._connect(broker, channel)
        try:
            response = await connection.send(request)
        except TimeoutError:
            connection.close()
            raise RequestTimeoutError(broker, self._problem(TimeoutError())) from None
        except (errors.KafkaConnectionError, errors.CorrelationIdError) as error:
            raise NoAnswerError(broker, self._problem(error)) from None
        except (errors.IncompatibleBrokerVersion, NotImplementedError):
            raise _unsupported(request, broker) from None
        if getattr(response, "error_code", None) == Code.UNSUPPORTED_VERSION:
            raise _unsupported(request, broker)
        if seconds := getattr(response, "throttle_time_ms", 0) / 1000:
            self._throttled_until[link] = time.monotonic() + seconds
            if self._on_throttle:
                self._on_throttle(seconds)
        return response

    async def first_to_answer(self, brokers: Sequence[Address], channel: str) -> Address:
        """Tries them in order, without waiting long for one before it also tries the next.

        If none answers it raises NoBrokerError, or the refusal of a login if there was one.
        """
        waiting = list(brokers)
        running: dict[asyncio.Task[None], Address] = {}
        failures: dict[Address, BaseException] = {}
        try:
            while waiting or running:
                if waiting:
                    broker = waiting.pop(0)
                    running[asyncio.create_task(self._greet(broker, channel))] = broker
                timeout = _STAGGER_SECONDS if waiting else None
                done, _ = await asyncio.wait(
                    running, timeout=timeout, return_when=asyncio.FIRST_COMPLETED
                )
                outcomes = {running.pop(task): task.exception() for task in done}
                for broker, error in outcomes.items():
                    if not error:
                        return broker
                    failures[broker] = error
        finally:
            for task in running:
                task.cancel()
        problems = []
        for broker, error in sorted(failures.items()):
            if not isinstance(error, NoAnswerError):
                raise error
            problems.append(f"{broker} ({error.problem})")
        self._known.is_reachable = False
        raise NoBrokerError(f"no broker at {', '.join(problems)}")

    def drop(self, broker: Address, channel: str) -> None:
        if connection := self._open.pop((broker, channel), None):
            connection.close()

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    async def _greet(self, broker: Address, channel: str) -> None:
        metadata = await self.send(MetadataRequest([]), broker, channel)
        # The address of a broker that is long gone may have been given to another cluster.
        is_foreign = self._known.cluster_id not in (None, metadata.cluster_id)
        if is_foreign and broker not in self._client.bootstrap:
            raise NoAnswerError(broker, "it belongs to another cluster", was_sent=False)
        self._known.learn(metadata)

    async def _connect(self, broker: Address, channel: str) -> Any:
        async with self._opening[broker, channel]:
            connection = self._open.get((broker, channel))
            if not (connection and connection.connected()):
                self.drop(broker, channel)
                try:
                    connection = await create_conn(broker, self._client)
                except (OSError, errors.KafkaError) as error:
                    raise self._diagnose(broker, error) from None
                self._open[broker, channel] = connection
                known = self._known
                if known.has_logged_in and not known.is_reachable:
                    log.info("the cluster answers again")
                known.has_logged_in, known.is_reachable, known.refused_since = True, True, None
            return connection

    def _diagnose(self, broker: Address, error: Exception) -> Exception:
        """Tells wrong credentials, which waiting will not mend, from a broker that is down."""
        if isinstance(error, ServiceError):  # about the OAuth token
            if not error.is_refusal:
                return error
            refusal = str(error)
        elif cause := self._refusal(error) or self._refusal(error.__cause__):
            refusal = f"{broker} {cause}"
        else:
            return NoAnswerError(broker, self._problem(error), was_sent=False)
        # Brokers also refuse logins while they are overloaded, or their user store is down.
        known = self._known
        known.refused_since, known.is_reachable = known.refused_since or time.monotonic(), False
        if known.has_logged_in and time.monotonic() < known.refused_since + _LOGIN_GRACE_SECONDS:
            return LoginError(refusal)
        return AccessError(f"{refusal}; check --kafka-config")

    def _refusal(self, error: BaseException | None) -> str | None:
        if isinstance(error, errors.SaslAuthenticationFailed):
            return f"refused the SASL user name or password ({error.args[0] or 'no reason given'})"
        if isinstance(error, errors.UnsupportedSaslMechanismError | errors.IllegalSaslStateError):
            return f"does not offer sasl.mechanism={self._client.security['sasl_mechanism']}"
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"has a certificate that cannot be trusted ({error.verify_message})"
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            return f"refused the TLS handshake ({error.reason})"
        return None

    def _problem(self, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"no answer in {self._client.deadline:g} s"
        if isinstance(error, ConnectionRefusedError):
            return "connection refused"
        if not isinstance(error, errors.KafkaError | ConnectionError):
            return str(error)
        if self._known.has_logged_in:
            return "it closed the connection"
        # A proxy in front of a broker that is down does the same, so this is not fatal.
        return "it closed the connection; is security.protocol in --kafka-config right?"


def _unsupported(request: Any, broker: Address) -> UnsupportedRequestError:
    name = type(request).__name__.removesuffix("Request")
    return UnsupportedRequestError(
        f"broker {broker} lacks the {name} request (API key {request.API_KEY}) in a version that "
        "stream-dedup can send; use Kafka 2.5 or later, with transactions"
    )
