"""OAuth access tokens: where they come from, and when they are renewed."""

import asyncio
import base64
import json
import logging
import pkgutil
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from aiokafka.abc import AbstractTokenProvider

from stream_dedup.kafka.client.http import Endpoint, ServiceError
from stream_dedup.kafka.client.properties import Properties

log = logging.getLogger(__name__)

Source = Callable[[], tuple[object, float | None]]
"""Gives a new token, and the seconds that it lasts if they are known. Raises ServiceError."""

TOKEN = re.compile(r"[!-~]+")
_RENEW_AFTER = 0.8  # of a token's life, as in Kafka's own clients
_UNKNOWN_LIFE_SECONDS = 60
_PAUSE_SECONDS = 1  # after a failure, so that many connections do not each wait for their own
_FRESH_SECONDS = 10


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """One token for all of a process's connections."""

    def __init__(self, source: Source, extensions: dict[str, str] | None = None) -> None:
        self._source, self._extensions = source, extensions or {}
        self._lock = threading.Lock()
        self._token, self._failure = "", ServiceError("no token has been asked for")
        self._got_at = self._renew_at = self._expires_at = 0.0

    def current(self) -> str:
        """Returns a token, and may block. If renewal fails, the old one is used until expiry."""
        with self._lock:
            if time.time() >= self._renew_at:
                try:
                    self._renew()
                    return self._token
                except ServiceError as error:
                    self._failure, self._renew_at = error, time.time() + _PAUSE_SECONDS
                    if time.time() < self._expires_at:
                        log.warning("the token will soon expire, and %s", error)
            if time.time() >= self._expires_at:
                raise self._failure.with_traceback(None)
            return self._token

    def note_refusal(self) -> bool:
        """Records a refusal, and returns whether a new token is worth trying."""
        if is_old := time.time() - self._got_at > _FRESH_SECONDS:
            self._renew_at = 0
        return is_old or time.time() >= self._expires_at > self._got_at

    async def token(self) -> str:
        return await asyncio.to_thread(self.current)

    async def step(self, answer: bytes | None) -> tuple[bytes, bool] | None:
        """One step of a login at a broker (RFC 7628), as aiokafka asks it of an authenticator.

        A broker that replies to the token has refused it, which aiokafka's own one ignores.
        """
        if answer:
            raise ServiceError("the broker refused the token", is_refusal=not self.note_refusal())
        if answer is not None:
            return None
        pairs = {"auth": f"Bearer {await self.token()}", **self._extensions}
        fields = "".join(f"{name}={value}\x01" for name, value in pairs.items())
        return f"n,,\x01{fields}\x01".encode(), True

    def _renew(self) -> None:
        now = time.time()
        token, life = self._source()
        if not (isinstance(token, str) and TOKEN.fullmatch(token)):
            raise ServiceError("the token is not a string of printable ASCII", is_refusal=True)
        lives = [each for each in (life, _claimed_life(token, now)) if each is not None]
        life = min(lives, default=_UNKNOWN_LIFE_SECONDS)
        self._token, self._got_at = token, now
        self._renew_at, self._expires_at = now + _RENEW_AFTER * life, now + life


def _claimed_life(token: str, now: float) -> float | None:
    """Returns the seconds until a JWT's `exp`, or None for another kind of token."""
    with suppress(LookupError, TypeError, ValueError):
        return float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"]) - now
    return None


def client_credentials(endpoint: Endpoint, login: tuple[str, str], scope: str | None) -> Source:
    """Fetches tokens as in RFC 6749, section 4.4. `login` is the client's id and secret."""
    form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})

    def source() -> tuple[object, float | None]:
        try:
            status, answer = endpoint.ask("POST", "", auth=login, data=form)
        except ServiceError as error:
            raise ServiceError(f"the token endpoint {error}", is_refusal=error.is_refusal) from None
        name = f"the token endpoint {endpoint.name}"
        if status in (400, 401, 403):
            # Only the standard's code is shown: a description may quote what was sent.
            code = re.fullmatch(r"(invalid|unauthorized|unsupported)_\w+", str(answer.get("error")))
            reason = code[0] if code else f"status {status}"
            raise ServiceError(f"{name} refused the client ({reason})", is_refusal=True)
        if status != 200 or "access_token" not in answer:
            raise ServiceError(f"{name} gave no token (status {status})")
        life = str(answer.get("expires_in"))
        return answer["access_token"], float(life) if life.isdecimal() else None

    return source


def imported_source(name: str, properties: Properties) -> Source:
    """Imports the user's `module:function`, which returns a token, or a token and its expiry."""
    try:
        function = pkgutil.resolve_name(name)
        if not callable(function):
            raise TypeError
    except Exception as error:
        raise properties.error(
            "sasl.oauthbearer.token.provider must be a module:function that can be imported "
            f"({type(error).__name__}); is the module's folder in PYTHONPATH?"
        ) from None

    def source() -> tuple[object, float | None]:
        try:
            result = function()
            result = asyncio.run(result) if asyncio.iscoroutine(result) else result
            if not isinstance(result, tuple | list):
                return result, None
            expiry = float(result[1])
        except Exception as error:  # its message is not shown, since it may hold a secret
            raise ServiceError(f"the token provider {name} raised {type(error).__name__}") from None
        is_milliseconds = expiry > 10**11  # as MSK's signer gives it
        return result[0], (expiry / 1000 if is_milliseconds else expiry) - time.time()

    return source
