"""Where the add-on gets its verdicts: an index in this process, or a `serve`. Both block."""

import json
import time
import urllib.request
from http.client import HTTPException
from typing import Any, Literal, Protocol
from urllib.error import HTTPError
from urllib.parse import urlsplit

import msgspec
from scrapy.settings import BaseSettings

from stream_dedup.dedup.deduplicator import Deduplicator
from stream_dedup.errors import SettingsError, StreamDedupError
from stream_dedup.features.charset import require_extractor
from stream_dedup.features.document import Html

Kind = Literal["html", "text"]
JsonVerdict = dict[str, Any]

_ATTEMPTS = 3  # while the service answers 503
_RETRY_SECONDS = 1
_PAUSE_SECONDS = 30  # after a time-out, so that a frozen service does not delay every page


class ServiceError(StreamDedupError):
    """The service gave no verdict."""


class Backend(Protocol):
    def add(self, url: str, kind: Kind, content: str) -> JsonVerdict:
        """Raises StreamDedupError. Several threads may call it at once.

        Under DROP_UNCHANGED, a duplicate that has become an original is `new`, not `unchanged`:
        its items have never been kept.
        """

    def close(self) -> None: ...


def open_backend(settings: BaseSettings) -> Backend:
    """Raises SettingsError, or StateError if the folder cannot be opened."""
    state, url = settings.get("STREAM_DEDUP_STATE"), settings.get("STREAM_DEDUP_URL")
    options = settings.getdict("STREAM_DEDUP_OPTIONS")
    if bool(state) == bool(url):
        raise SettingsError("set either STREAM_DEDUP_STATE to a folder, or STREAM_DEDUP_URL")
    drops_unchanged = settings.getbool("STREAM_DEDUP_DROP_UNCHANGED")
    if state:
        return _Local(state, options, drops_unchanged)
    if options:
        raise SettingsError("with STREAM_DEDUP_URL, give STREAM_DEDUP_OPTIONS to serve as flags")
    token, timeout = settings.get("STREAM_DEDUP_TOKEN"), settings.getfloat("STREAM_DEDUP_TIMEOUT")
    return _Remote(url, token, timeout, drops_unchanged)


class _Local:
    def __init__(self, state: str, options: dict[str, Any], drops_unchanged: bool) -> None:
        require_extractor()
        self._drops_unchanged = drops_unchanged
        self._deduplicator = Deduplicator(state=state, **{"upsert": True, **options})

    def add(self, url: str, kind: Kind, content: str) -> JsonVerdict:
        verdict = self._deduplicator.add(url, Html(content, url) if kind == "html" else content)
        answer = {"id": url, **msgspec.to_builtins(verdict)}
        was_dropped = self._drops_unchanged and not verdict._must_pass
        return _after_a_drop(answer) if was_dropped else answer

    def close(self) -> None:
        self._deduplicator.close()


class _Remote:
    def __init__(self, url: str, token: str | None, timeout: float, drops_unchanged: bool) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
            raise SettingsError("STREAM_DEDUP_URL must be like http://127.0.0.1:8080")
        self._url, self._timeout = url.rstrip("/"), timeout
        self._drops_unchanged = drops_unchanged
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token.strip()}"
        # The proxy in a crawler's environment is for the sites that it crawls.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self._paused_until = 0.0

    def add(self, url: str, kind: Kind, content: str) -> JsonVerdict:
        if time.monotonic() < self._paused_until:
            raise ServiceError(f"{self._url} timed out less than {_PAUSE_SECONDS} s ago")
        body = json.dumps({"id": url, kind: content}).encode()
        try:
            was_dropped = self._drops_unchanged and self._is_known_as_duplicate(url)
            verdict = self._post("/v1/add", body)
        except (OSError, HTTPException, ValueError, LookupError, TypeError) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, TimeoutError):
                self._paused_until = time.monotonic() + _PAUSE_SECONDS
            raise ServiceError(f"no verdict from {self._url}: {cause}") from None
        if not (isinstance(verdict, dict) and {"status", "duplicate_of"} <= verdict.keys()):
            raise ServiceError(f"the answer of {self._url} is not a verdict")
        return _after_a_drop(verdict) if was_dropped else verdict

    def close(self) -> None:
        pass

    def _is_known_as_duplicate(self, url: str) -> bool:
        answer = self._post("/v1/verdicts", json.dumps({"ids": [url]}).encode())
        return any(each["status"] == "duplicate" for each in answer["verdicts"])

    def _post(self, route: str, body: bytes, attempts: int = _ATTEMPTS) -> Any:
        request = urllib.request.Request(self._url + route, body, self._headers)
        try:
            with self._opener.open(request, timeout=self._timeout) as response:
                return json.load(response)
        except HTTPError as error:
            with error:
                # A gateway whose service is down also answers 503, but does not ask for a retry.
                if not (error.code == 503 and "Retry-After" in error.headers and attempts > 1):
                    cause = error.read(300).decode(errors="replace")
                    raise ServiceError(f"{self._url} answered {error.code}: {cause}") from None
        time.sleep(_RETRY_SECONDS)
        return self._post(route, body, attempts - 1)


def _after_a_drop(verdict: JsonVerdict) -> JsonVerdict:
    is_promoted = verdict["status"] == "original" and verdict.get("change") == "unchanged"
    return verdict | {"change": "new"} if is_promoted else verdict
