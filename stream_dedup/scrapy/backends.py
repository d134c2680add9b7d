"""Where the add-on gets its verdicts: an index in this process, or a `serve`. Both block."""

import json
import time
import urllib.request
from http.client import HTTPException
from typing import Any, Literal, Protocol
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit

import msgspec
from scrapy.settings import BaseSettings

from stream_dedup.dedup.deduplicator import Deduplicator
from stream_dedup.errors import SettingsError, StreamDedupError
from stream_dedup.features.charset import require_extractor
from stream_dedup.features.document import Html

Kind = Literal["html", "text", "features"]
JsonVerdict = dict[str, Any]

_ATTEMPTS = 3  # while the service answers 503
_RETRY_SECONDS = 1
_PAUSE_SECONDS = 30  # after a time-out, so that a frozen service does not delay every page


class ServiceError(StreamDedupError):
    """The service gave no verdict."""


class Backend(Protocol):
    """Its methods raise StreamDedupError. Several threads may call them at once."""

    def add(self, id: str, kind: Kind, content: Any) -> JsonVerdict: ...

    def has(self, features: dict[str, float]) -> bool: ...

    def forget(self, id: str) -> None: ...

    def close(self) -> None: ...


def open_backend(settings: BaseSettings) -> Backend:
    """Raises SettingsError, or StateError if the folder cannot be opened."""
    state, url = settings.get("STREAM_DEDUP_STATE"), settings.get("STREAM_DEDUP_URL")
    options = settings.getdict("STREAM_DEDUP_OPTIONS")
    if bool(state) == bool(url):
        raise SettingsError("set either STREAM_DEDUP_STATE to a folder, or STREAM_DEDUP_URL")
    if state:
        return _Local(state, options)
    if options:
        raise SettingsError("with STREAM_DEDUP_URL, give STREAM_DEDUP_OPTIONS to serve as flags")
    token, timeout = settings.get("STREAM_DEDUP_TOKEN"), settings.getfloat("STREAM_DEDUP_TIMEOUT")
    return _Remote(url, token, timeout)


class _Local:
    def __init__(self, state: str, options: dict[str, Any]) -> None:
        require_extractor()
        self._deduplicator = Deduplicator(state=state, **{"upsert": True, **options})

    def add(self, id: str, kind: Kind, content: Any) -> JsonVerdict:
        verdict = self._deduplicator.add(id, Html(content, id) if kind == "html" else content)
        return {"id": id, **msgspec.to_builtins(verdict)}

    def has(self, features: dict[str, float]) -> bool:
        return self._deduplicator.check(features).status == "duplicate"

    def forget(self, id: str) -> None:
        self._deduplicator.forget(id)

    def close(self) -> None:
        self._deduplicator.close()


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the token to another origin."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class _Remote:
    def __init__(self, url: str, token: str | None, timeout: float) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
            raise SettingsError("STREAM_DEDUP_URL must be like http://127.0.0.1:8080")
        self._url, self._timeout = url.rstrip("/"), timeout
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token.strip()}"
        # The proxy in a crawler's environment is for the sites that it crawls.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), _NoRedirects)
        self._paused_until = 0.0

    def add(self, id: str, kind: Kind, content: Any) -> JsonVerdict:
        return self._verdict("/v1/add", {"id": id, kind: content})

    def has(self, features: dict[str, float]) -> bool:
        return bool(self._verdict("/v1/check", {"features": features})["status"] == "duplicate")

    def forget(self, id: str) -> None:
        self._call("DELETE", f"/v1/documents/{quote(id, safe='')}", None)

    def close(self) -> None:
        pass

    def _verdict(self, route: str, document: dict[str, Any]) -> JsonVerdict:
        verdict = self._call("POST", route, json.dumps(document).encode())
        if not (isinstance(verdict, dict) and {"status", "duplicate_of"} <= verdict.keys()):
            raise ServiceError(f"the answer of {self._url} is not a verdict")
        return verdict

    def _call(self, method: str, route: str, body: bytes | None) -> Any:
        if time.monotonic() < self._paused_until:
            raise ServiceError(f"{self._url} timed out less than {_PAUSE_SECONDS} s ago")
        request = urllib.request.Request(self._url + route, body, self._headers, method=method)
        try:
            return json.loads(self._answer(request) or "null")
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, TimeoutError):
                self._paused_until = time.monotonic() + _PAUSE_SECONDS
            raise ServiceError(f"no verdict from {self._url}: {cause}") from None

    def _answer(self, request: urllib.request.Request, attempts: int = _ATTEMPTS) -> bytes:
        try:
            with self._opener.open(request, timeout=self._timeout) as response:
                return bytes(response.read())
        except HTTPError as error:
            with error:
                if (request.method, error.code) == ("DELETE", 404):  # another crawler was faster
                    return b""
                # A gateway whose service is down also answers 503, but does not ask for a retry.
                if not (error.code == 503 and "Retry-After" in error.headers and attempts > 1):
                    cause = error.read(300).decode(errors="replace")
                    raise ServiceError(f"{self._url} answered {error.code}: {cause}") from None
        time.sleep(_RETRY_SECONDS)
        return self._answer(request, attempts - 1)
