"""How to reach a cluster: `--broker`, `--schema-registry` and `--kafka-config`, checked once."""

import logging
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from stream_dedup.errors import SettingsError
from stream_dedup.kafka.client.properties import Properties
from stream_dedup.kafka.client.registry import PREFIX, SETTINGS, Registry
from stream_dedup.kafka.client.security import refuse_what_is_left, security_arguments

log = logging.getLogger(__name__)

CODECS = ("none", "gzip", "snappy", "lz4", "zstd")  # in the order of their ids in the protocol
_ADDRESS = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def brokers_in(metadata: Any) -> dict[int, Address]:
    return {node: Address(host, port) for node, host, port, _ in metadata.brokers}


@dataclass
class KnownCluster:
    """What a process has learned about its cluster. It outlasts any connection."""

    cluster_id: str | None = None
    brokers: dict[int, Address] = field(default_factory=dict)
    """Every broker ever listed, by node id, since any of them may be the next to return."""
    has_logged_in: bool = False
    is_reachable: bool = False
    """False from when no broker answers, or a login is refused, until a connection opens."""
    refused_since: float | None = None
    """When logins began to be refused, from `time.monotonic`."""

    def learn(self, metadata: Any) -> None:
        if metadata.cluster_id != self.cluster_id:
            self.cluster_id, self.brokers = metadata.cluster_id, {}
        self.brokers |= brokers_in(metadata)


@dataclass(frozen=True)
class ClientSettings:
    """Validated connection settings. All users of one instance share what is `known`."""

    bootstrap: tuple[Address, ...]
    client_id: str
    compression: str
    request_timeout_ms: int
    session_timeout_ms: int
    heartbeat_interval_ms: int
    transaction_timeout_ms: int
    metadata_max_age_ms: int
    security: dict[str, Any] = field(repr=False)  # holds the password
    registry: Registry | None = None
    known: KnownCluster = field(default_factory=KnownCluster, compare=False, repr=False)

    @classmethod
    def load(
        cls,
        broker: str | None,
        kafka_config: Path | None = None,
        value_format: str = "json",
        schema_registry: str | None = None,
    ) -> Self:
        """Reads the file. `broker` and `schema_registry` are comma-separated, and override it."""
        if schema_registry and value_format != "registry":
            raise SettingsError("--schema-registry needs --value-format registry")
        properties = Properties(kafka_config)
        listed = properties.take("bootstrap.servers", "metadata.broker.list")
        origin = "--broker" if broker else f"{kafka_config}: bootstrap.servers"
        if not (broker := broker or listed):
            raise SettingsError("give --broker HOST:PORT, or bootstrap.servers in --kafka-config")
        addresses = (re.sub(r"^\w+://", "", part.strip()) for part in broker.split(","))
        bootstrap = tuple(split_address(address, origin) for address in addresses)
        security, for_registry = security_arguments(properties), properties.take_all(*SETTINGS)
        registry, ignored = None, list(for_registry)
        if value_format == "registry":
            if "ssl_context" not in security:  # then these can only be meant for the registry
                for_registry = properties.take_all("ssl.") | for_registry
            values = {name.removeprefix(PREFIX): value for name, value in for_registry.items()}
            own = properties.part(values, "for the schema registry")
            registry = Registry(schema_registry, own, security)
            own.refuse_left("ssl.", "basic.", "bearer.")
            ignored = [PREFIX + name for name in own.left()]
        refuse_what_is_left(properties, security["security_protocol"])
        milliseconds = properties.take_milliseconds
        session = milliseconds("session.timeout.ms", 10_000)
        settings = cls(
            bootstrap=bootstrap,
            client_id=properties.take("client.id") or "stream-dedup",
            compression=properties.take_choice(
                CODECS, "none", "compression.type", "compression.codec"
            ),
            request_timeout_ms=milliseconds("request.timeout.ms", 30_000),
            session_timeout_ms=session,
            heartbeat_interval_ms=milliseconds("heartbeat.interval.ms", max(session // 10, 100)),
            transaction_timeout_ms=milliseconds("transaction.timeout.ms", 30_000),
            metadata_max_age_ms=milliseconds("metadata.max.age.ms", 10_000),
            security=security,
            registry=registry,
        )
        if settings.heartbeat_interval_ms >= session:
            raise properties.error("heartbeat.interval.ms must be less than session.timeout.ms")
        if ignored := sorted(ignored + properties.left()):
            log.warning(
                "%s: these settings have no effect here: %s", kafka_config, ", ".join(ignored)
            )
        return settings

    @property
    def deadline(self) -> float:
        """Seconds to wait for the cluster."""
        return self.request_timeout_ms / 1000

    def for_joining(self) -> Self:
        """The same, with time for JoinGroup, which waits until every member has joined."""
        return replace(self, request_timeout_ms=self.request_timeout_ms + self.session_timeout_ms)


def split_address(address: str, flag: str) -> Address:
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match[3]) < 2**16:
        # Not quoted: a URL given by mistake may hold a password.
        raise SettingsError(f"{flag} must be HOST:PORT, such as 127.0.0.1:9092")
    return Address(match[1] or match[2], int(match[3]))
