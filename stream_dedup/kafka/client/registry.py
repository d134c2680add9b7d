"""A schema registry with Confluent's API: how to reach it, and a schema by its id."""

import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote
from uuid import UUID

import msgspec

from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.kafka.client.http import Endpoint, ServiceError
from stream_dedup.kafka.client.oauth import TOKEN, Tokens, client_credentials
from stream_dedup.kafka.client.properties import Properties
from stream_dedup.kafka.client.retrying import RetriableError
from stream_dedup.kafka.client.tls import https_context
from stream_dedup.kafka.errors import AccessError

PREFIX = "schema.registry."
SETTINGS = (PREFIX, "basic.auth.", "bearer.auth.")

# No such subject, version or schema. Any other 404 comes from a wrong URL or from a proxy.
_NOT_FOUND = (40401, 40402, 40403)
_CLOUD_HEADERS = {
    "bearer.auth.logical.cluster": "target-sr-cluster",
    "bearer.auth.identity.pool.id": "Confluent-Identity-Pool-Id",
}


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Answer(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class Schema(NamedTuple):
    """`references` has all that it needs, by name, each after those that it needs in turn."""

    kind: str
    text: str
    references: dict[str, str]


class Registry:
    """`own` has its settings, without their prefix, and `security` the brokers'. It blocks."""

    def __init__(self, urls: str | None, own: Properties, security: dict[str, Any]) -> None:
        listed = own.take("url")
        if not (urls := urls or listed):
            raise SettingsError(
                f"--value-format registry needs --schema-registry URL, or {PREFIX}url in "
                "--kafka-config"
            )
        tls = https_context(own, security.get("ssl_context"))
        self._endpoints = [Endpoint(url, "--schema-registry", tls) for url in urls.split(",")]
        self._headers = {
            header: value for name, header in _CLOUD_HEADERS.items() if (value := own.take(name))
        }
        self._login, self._token = _login(own, security), _token_source(own, security, tls)
        if self._login and self._token:
            raise own.error("give basic.auth.* or bearer.auth.*, not both")

    def schema(self, id: int | UUID, subject: str = "") -> Schema:
        """The schema with this id or GUID. The subject makes the registry search its contexts.

        Raises RetriableError, AccessError or, if the registry says it has none, DocumentError.
        """
        missing = f"schema id {id} is not in the registry"
        if isinstance(id, UUID):
            answer = self._get(f"/schemas/guids/{id}", missing)
        else:
            answer = self._by_id(f"/schemas/ids/{id}", subject, missing)
        kind, references, seen = answer.schema_type or "AVRO", {}, set()

        def follow(referrer: _Answer) -> None:
            for each in referrer.references or ():
                if each.name not in seen:
                    seen.add(each.name)
                    # Records outlive their schemas, which are then only marked as deleted.
                    path = f"/subjects/{quote(each.subject, '')}/versions/{each.version}"
                    found = self._get(
                        f"{path}?deleted=true",
                        f"schema id {id} refers to version {each.version} of {each.subject!r}, "
                        "which is not in the registry",
                    )
                    follow(found)
                    references[each.name] = found.schema

        if kind != "JSON":  # which can be read without its schema
            follow(answer)
        return Schema(kind, answer.schema, references)

    def _by_id(self, path: str, subject: str, if_missing: str) -> _Answer:
        if subject:
            # The subject is a guess from the topic's name. Under another naming strategy, some
            # registries answer that they have no such schema, or that we may not read the subject.
            with suppress(DocumentError, AccessError):
                return self._get(f"{path}?subject={quote(subject, '')}", if_missing)
        return self._get(path, if_missing)

    def _get(self, path: str, if_missing: str) -> _Answer:
        """From the first URL that has it. One that lacks it may only lag behind the others."""
        failures, is_missing = [], False
        for endpoint in list(self._endpoints):
            try:
                if answer := self._ask(endpoint, path):
                    self._endpoints = sorted(self._endpoints, key=lambda each: each is not endpoint)
                    return answer
                is_missing = True
            except ServiceError as error:
                failures.append(error)
        if is_missing:
            raise DocumentError(if_missing)
        problem = f"no schema from the registry: {'; '.join(map(str, failures))}"
        if all(failure.is_refusal for failure in failures):
            raise AccessError(f"{problem}; check --kafka-config")
        raise RetriableError(problem)

    def _ask(self, endpoint: Endpoint, path: str) -> _Answer | None:
        headers, login = self._headers, self._login or endpoint.login
        if self._token:
            headers, login = headers | {"Authorization": f"Bearer {self._token()}"}, None
        status, content = endpoint.ask("GET", path, headers=headers, auth=login)
        if status == 404 and content.get("error_code") in _NOT_FOUND:
            return None
        if status in (401, 403):
            problem = "refused the credentials" if login or self._token else "needs a login"
            raise ServiceError(f"{endpoint.name} {problem} (status {status})", is_refusal=True)
        try:
            return msgspec.convert(content if status == 200 else None, _Answer)
        except msgspec.ValidationError:
            doubt = "; is that the address of Confluent's API?" if status in (200, 404) else ""
            raise ServiceError(f"{endpoint.name} answered with status {status}{doubt}") from None


def _login(own: Properties, security: dict[str, Any]) -> tuple[str, ...] | None:
    """The user and password, unless they are in the URL."""
    sources = ["USER_INFO", "URL", "SASL_INHERIT"]
    source = own.take_choice(sources, "USER_INFO", "basic.auth.credentials.source")
    user = own.take("basic.auth.user.info")
    if source == "SASL_INHERIT":
        if "sasl_plain_username" not in security:
            raise own.error("basic.auth.credentials.source=SASL_INHERIT needs SASL PLAIN or SCRAM")
        return security["sasl_plain_username"], security["sasl_plain_password"]
    if user and ":" not in user:
        raise own.error("basic.auth.user.info must be USER:PASSWORD")
    return tuple(user.split(":", 1)) if user else None


def _token_source(
    own: Properties, security: dict[str, Any], tls: ssl.SSLContext
) -> Callable[[], str] | None:
    sources = ["STATIC_TOKEN", "OAUTHBEARER", "SASL_OAUTHBEARER_INHERIT"]
    source = own.take_choice(sources, "STATIC_TOKEN", "bearer.auth.credentials.source")
    if source == "STATIC_TOKEN":
        if not (token := own.take("bearer.auth.token")):
            return None
        if not TOKEN.fullmatch(token):
            raise own.error("bearer.auth.token must be printable ASCII, without spaces")
        return lambda: token
    if source == "SASL_OAUTHBEARER_INHERIT":
        tokens: Tokens | None = security.get("sasl_oauth_token_provider")
        if not tokens:
            raise own.error(f"{source} needs sasl.mechanism=OAUTHBEARER")
        return tokens.current
    names = [f"bearer.auth.{n}" for n in ("issuer.endpoint.url", "client.id", "client.secret")]
    url, client, secret = map(own.take, names)
    if not (url and client and secret):
        raise own.error(f"bearer.auth.credentials.source={source} needs {', '.join(names)}")
    endpoint, scope = Endpoint(url, names[0], tls), own.take("bearer.auth.scope")
    return Tokens(client_credentials(endpoint, (client, secret), scope)).current
