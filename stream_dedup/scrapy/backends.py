"""Where the add-on gets its verdicts: an index in this process, or a `serve`.

Both block, raise StreamDedupError, and may be called by several threads at once.
"""

import json
import re
import time
from typing import Any, Literal
from urllib.parse import quote, urlsplit

import msgspec
import urllib3
from scrapy.settings import BaseSettings
from urllib3.exceptions import ConnectTimeoutError, HTTPError, ReadTimeoutError

from stream_dedup.dedup.deduplicator import Deduplicator
from stream_dedup.errors import SettingsError, StreamDedupError
from stream_dedup.features.charset import require_extractor
from stream_dedup.features.document import Html

Kind = Literal["html", "text", "features"]
JsonVerdict = dict[str, Any]

THREADS = 8
# Only an answer with Retry-After is tried again. A gateway whose service is down sends none.
_RETRY = urllib3.Retry(
    2, connect=False, read=False, allowed_methods=None, raise_on_status=False, retry_after_max=1
)
_PAUSE_SECONDS = 30  # after a time-out, so that a frozen service does not delay every page

_TIME = re.compile(
    r"""(<time\s[^<>]*?\bdatetime\s*=\s*["']?([^"'<>]+)[^<>]*>).{0,500}?(?=</time>)""",
    re.IGNORECASE | re.DOTALL,
)


class ServiceError(StreamDedupError):
    """The service gave no verdict."""


def open_backend(settings: BaseSettings) -> "Backend":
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


class _Remote:
    def __init__(self, url: str, token: str | None, timeout: float) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
            raise SettingsError("STREAM_DEDUP_URL must be like http://127.0.0.1:8080")
        self._url = url.rstrip("/")
        headers = {"Content-Type": "application/json"}
        if token:
            headers["Authorization"] = f"Bearer {token.strip()}"
        # It ignores the proxy in a crawler's environment, which is for the sites that it crawls.
        self._http = urllib3.PoolManager(
            headers=headers, timeout=timeout, retries=_RETRY, maxsize=THREADS
        )
        self._paused_until = 0.0

    def add(self, id: str, kind: Kind, content: Any) -> JsonVerdict:
        return self._call("POST", "/v1/add", {"id": id, kind: content})

    def has(self, features: dict[str, float]) -> bool:
        return bool(
            self._call("POST", "/v1/check", {"features": features})["status"] == "duplicate"
        )

    def forget(self, id: str) -> None:
        self._call("DELETE", f"/v1/documents/{quote(id, safe='')}")

    def close(self) -> None:
        self._http.clear()

    def _call(self, method: str, route: str, document: dict[str, Any] | None = None) -> JsonVerdict:
        if time.monotonic() < self._paused_until:
            raise ServiceError(f"{self._url} timed out less than {_PAUSE_SECONDS} s ago")
        body = json.dumps(document).encode() if document else None
        try:
            # A redirect would take the token to another origin.
            answer = self._http.request(method, self._url + route, body, redirect=False)
        except HTTPError as error:
            if type(error) in (ConnectTimeoutError, ReadTimeoutError):  # a subclass is a refusal
                self._paused_until = time.monotonic() + _PAUSE_SECONDS
            raise ServiceError(f"no verdict from {self._url}: {error}") from None
        # A 404 for a DELETE means that another crawler was faster.
        if answer.status != 200 and (method, answer.status) != ("DELETE", 404):
            cause = answer.data[:300].decode(errors="replace")
            raise ServiceError(f"{self._url} answered {answer.status}: {cause}")
        return dict(answer.json())


Backend = _Local | _Remote


class Judge:
    """Verdicts for one crawl, from a backend that holds earlier ones too. Threads may share it."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._urls: set[str] = set()
        self._clusters: set[str] = set()

    def verdict(self, url: str, kind: Kind, content: str, context: str) -> JsonVerdict:
        """A page has also changed if its `context` has. Raises StreamDedupError."""
        if kind == "html":
            content = _TIME.sub(r"\1\2", content)  # its text may be "3 hours ago"
        self._urls.add(url)
        verdict = self._backend.add(url, kind, content)
        change = verdict.get("change")
        if earlier := self._predecessor(url, verdict):
            self._backend.forget(earlier)
            verdict = self._backend.add(url, kind, content)
        self._clusters.add(verdict["cluster"])
        if change is None or verdict["status"] == "empty":
            return verdict

        # A second record holds the context. A copy that becomes an original has changed too.
        facts = f"{context} {verdict['status']} {verdict['cluster']}"
        noted = self._backend.add(f"{url}#context", "features", {f"{url} {facts}": 1})["change"]
        # A page that nobody had stays new, even if another crawler has noted its context first.
        is_first = (change, verdict["status"], earlier) == ("new", "original", None)
        if change != "changed" and not is_first:
            if earlier not in (None, url) and self._backend.has({f"{earlier} {facts}": 1}):
                change = "unchanged"
            elif noted != "new":
                change = noted
        return verdict | {"change": change}

    def _predecessor(self, url: str, verdict: JsonVerdict) -> str | None:
        """The page of an earlier crawl whose place this one takes."""
        original: str | None = verdict["duplicate_of"]
        is_unchanged = (verdict["status"], verdict.get("change")) == ("original", "unchanged")
        if is_unchanged or original == url:
            return url  # its own earlier version hides whether it resembles another page
        # By the cluster too, since another process may have taken the place of this crawl's page.
        is_of_this_crawl = original in self._urls or verdict["cluster"] in self._clusters
        return None if is_of_this_crawl else original
