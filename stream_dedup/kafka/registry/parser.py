"""The Parser for `--value-format registry`."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from importlib.util import find_spec
from typing import Any
from uuid import UUID
from weakref import WeakValueDictionary

from stream_dedup.errors import DocumentError, missing_extra
from stream_dedup.kafka.client.registry import Registry
from stream_dedup.records.decoding import Object, check_size, kind_of
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Headers, Parser, ValueFormat, each_good

# The length of a prefix by its first byte: a zero comes before an id, and a one before a GUID.
_PREFIX_BYTES = {b"\0": 5, b"\1": 17}
_EXTRA = ("fastavro", "google", "google.protobuf", "google.type", "grpc_tools")

_Decode = Callable[[bytes], Any]
_SchemaKey = tuple[bytes, str]
"""A prefix and a subject. An id is unique only within a context, which the subject selects."""

_registries: WeakValueDictionary[int, Registry] = WeakValueDictionary()


def choose_parser(options: Options, value_format: ValueFormat, registry: Registry | None) -> Parser:
    return RegistryParser(options, registry) if registry else Parser(options, value_format)


class RegistryParser(Parser):
    """It blocks while it fetches a schema, and raises RetriableError while the registry is down."""

    def __init__(self, options: Options, registry: Registry) -> None:
        if not all(map(find_spec, _EXTRA)):
            raise missing_extra("registry", "--value-format registry")
        super().__init__(options)
        self._registry = registry
        self._decoders: dict[_SchemaKey, _Decode] = {}
        # Kept for one batch only, since an unknown id may be registered later.
        self._unusable: dict[_SchemaKey, str] = {}
        self.reads_headers = True
        _registries[id(registry)] = registry

    def __reduce__(self) -> tuple[Callable[..., Parser], tuple[Any, ...]]:
        """A pool's children inherit the registry, and each builds a parser with its own schemas."""
        return _inherited, (self._arguments[0], id(self._registry))

    def whole(self, value: bytes, headers: Headers = (), topic: str = "") -> Object:
        try:
            return _as_object(self._read(value, "value", headers, topic, self._json.outline))
        except DocumentError:
            return {}

    def decode_key(self, key: bytes, headers: Headers, topic: str) -> Object:
        """A topic's keys may be plain JSON although its values are not."""
        if key[:1] != b"\0" and not _header_prefix(headers, "key"):
            return super().decode_key(key, headers, topic)
        decoded = self._read(key, "key", headers, topic, self._json.decode_whole)
        if not isinstance(decoded, dict):
            raise DocumentError(f"it is {kind_of(decoded)}, not an object")
        return decoded

    def decode(
        self, values: Sequence[bytes], headers: Sequence[Headers] = (), topics: Sequence[str] = ()
    ) -> Sequence[Object | DocumentError]:
        self._unusable = {}

        def read(value: bytes, at: int) -> Object:
            own, topic = headers[at] if headers else (), topics[at] if topics else ""
            return _as_object(self._read(value, "value", own, topic, self._json.decode))

        return each_good(read, values)

    def _read(self, data: bytes, part: str, headers: Headers, topic: str, as_json: _Decode) -> Any:
        """Decodes a key or a value, as `part` says. Raises DocumentError."""
        check_size(len(data), self._max_bytes)
        moved = _header_prefix(headers, part) if headers else b""
        data = moved + data
        # Serializers write a GUID only in a header. Any other data that starts with a one is junk.
        length = _PREFIX_BYTES.get(data[:1]) if moved or data[:1] == b"\0" else None
        if not length or len(data) < length:
            seeming = "; it seems to be plain JSON" if data[:99].lstrip().startswith(b"{") else ""
            raise DocumentError(f"the {part} does not start with a zero and a schema id{seeming}")
        key = data[:length], topic and f"{topic}-{part}"
        decode = self._decoders.get(key) or self._learn(key)
        return (as_json if decode == self._json.decode else decode)(data[length:])

    def _learn(self, key: _SchemaKey) -> _Decode:
        if cause := self._unusable.get(key):
            raise DocumentError(cause)
        prefix, subject = key
        id = UUID(bytes=prefix[1:]) if prefix[0] else int.from_bytes(prefix[1:], signed=True)
        try:
            self._decoders[key] = self._decoder(id, subject)
        except DocumentError as error:
            self._unusable[key] = error.cause
            raise
        return self._decoders[key]

    def _decoder(self, id: int | UUID, subject: str) -> _Decode:
        from stream_dedup.kafka.registry.avro import AvroDecoder
        from stream_dedup.kafka.registry.protobuf import ProtobufDecoder

        # A registry may answer a negative id with an error of its own, and so seem to be down.
        if isinstance(id, int) and id < 0:
            raise DocumentError(f"schema id {id} is negative")
        schema = self._registry.schema(id, subject)
        if schema.kind == "JSON":
            return self._json.decode
        if schema.kind not in ("AVRO", "PROTOBUF"):
            raise DocumentError(f"schema id {id} is of the unknown type {schema.kind!r}")
        decoder = AvroDecoder if schema.kind == "AVRO" else ProtobufDecoder
        return decoder(str(id), schema, self.options.max_depth).decode


@lru_cache(1)
def _inherited(options: Options, registry: int) -> Parser:
    return RegistryParser(options, _registries[registry])


def _header_prefix(headers: Headers, part: str) -> bytes:
    """Newer serializers can move the whole prefix, with Protobuf's message indexes, to a header."""
    return dict(headers).get(f"__{part}_schema_id") or b""


def _as_object(value: object) -> Object:
    """A schema may describe a bare string, which is then the text."""
    if isinstance(value, dict):
        return value
    if not isinstance(value, str):
        raise DocumentError(f"the record is {kind_of(value)}, not an object")
    return {"text": value}
