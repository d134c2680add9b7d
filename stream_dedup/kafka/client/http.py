"""JSON over HTTP, for token endpoints and schema registries. No message here shows a secret."""

import json
import ssl
from contextlib import suppress
from typing import Any

import httpx2

from stream_dedup.errors import SettingsError

_TIMEOUT_SECONDS = 5  # a stop waits for a request, so this is short
_MOST_BYTES = 2**24
_HEADERS = {"Accept": "application/json", "Accept-Encoding": "identity"}


class ServiceError(OSError):
    """A service did not give what was asked for. If `is_refusal`, waiting will not mend that.

    It is an OSError so that aiokafka takes it, when it needs a token, for a failure to connect.
    """

    def __init__(self, problem: str, *, is_refusal: bool = False) -> None:
        super().__init__(problem)
        self.is_refusal = is_refusal


class Endpoint:
    """An HTTP service. `name` is its URL without the query or a login, and `login` has that."""

    def __init__(self, address: str, setting: str, tls: ssl.SSLContext) -> None:
        url = httpx2.URL()
        with suppress(httpx2.InvalidURL):
            url = httpx2.URL(address.strip())
        has_valid_port = url.port is None or 0 < url.port < 2**16
        if not (url.scheme in ("http", "https") and url.host and has_valid_port):
            raise SettingsError(f"{setting} must be a URL that starts with http:// or https://")
        self.login = (url.username, url.password) if url.userinfo else None
        self.name = str(url.copy_with(userinfo=b"", query=None, fragment=None))
        self._query, self._tls = dict(url.params), tls

    def ask(self, method: str, path: str, **request: Any) -> tuple[int, dict[str, Any]]:
        """Returns the status and the JSON object, if any. `request` has httpx's keywords.

        A redirect is followed, and takes no login to another origin.
        """
        url = httpx2.URL(self.name.rstrip("/") + path if path else self.name)
        url = url.copy_merge_params(self._query)
        # A client for each request, since a forked child must not share its connections.
        client = httpx2.Client(verify=self._tls, timeout=_TIMEOUT_SECONDS, headers=_HEADERS)
        try:
            with client, client.stream(method, url, follow_redirects=True, **request) as response:
                body = next(response.iter_raw(_MOST_BYTES), b"")
        except (httpx2.HTTPError, httpx2.InvalidURL) as error:
            raise self._failure(error) from None
        with suppress(ValueError, RecursionError):
            if isinstance(content := json.loads(body), dict):
                return response.status_code, content
        return response.status_code, {}

    def _failure(self, error: BaseException) -> ServiceError:
        """Only the system's reason is shown. The library's own may quote a header."""
        while not isinstance(error, OSError) and (cause := error.__cause__ or error.__context__):
            error = cause
        if isinstance(error, ssl.SSLCertVerificationError):
            problem = f"has a certificate that cannot be trusted ({error.verify_message})"
            return ServiceError(f"{self.name} {problem}", is_refusal=True)
        reason = getattr(error, "strerror", None) or type(error).__name__
        return ServiceError(f"{self.name} cannot be reached ({reason})")
