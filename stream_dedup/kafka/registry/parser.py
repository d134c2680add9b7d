"""The Parser for `--value-format registry`."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any
from weakref import WeakValueDictionary

from stream_dedup.errors import DocumentError, missing_extra
from stream_dedup.kafka.client.registry import Registry
from stream_dedup.records.decoding import Object, check_size, kind_of
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser, ValueFormat

_PREFIX_BYTES = 5  # a zero, and the schema's id
_EXTRA = ("fastavro", "google", "google.protobuf", "google.type", "grpc_tools")

_Decode = Callable[[bytes], Any]

_parsers: WeakValueDictionary[int, "RegistryParser"] = WeakValueDictionary()


def choose_parser(options: Options, value_format: ValueFormat, registry: Registry | None) -> Parser:
    return RegistryParser(options, registry) if registry else Parser(options, value_format)


class RegistryParser(Parser):
    """It blocks while it fetches a schema, and raises TryAgain while the registry is down."""

    def __init__(self, options: Options, registry: Registry) -> None:
        if not all(map(find_spec, _EXTRA)):
            raise missing_extra("registry", "--value-format registry")
        super().__init__(options)
        self._registry = registry
        self._decoders: dict[bytes, _Decode] = {}  # by prefix
        _parsers[id(self)] = self

    def __reduce__(self) -> tuple[Callable[..., Parser], tuple[Any, ...]]:
        """A pool's children are forked later, so each has a copy, which keeps its own schemas."""
        return _inherited, (id(self),)

    def whole(self, value: bytes) -> Object:
        [record] = self.decode([value], is_whole=True)
        return record if isinstance(record, dict) else {}

    def decode(
        self, values: Sequence[bytes], *, is_whole: bool = False
    ) -> Sequence[Object | DocumentError]:
        # Failures are remembered for this batch only: an unknown id may be registered later.
        unusable: dict[bytes, str] = {}
        records: list[Object | DocumentError] = []
        for value in values:
            try:
                check_size(len(value), self._max_bytes)
                prefix = value[:_PREFIX_BYTES]
                decode = self._decoders.get(prefix) or self._learn(prefix, unusable)
                if is_whole and decode == self._json.decode:
                    decode = self._json.outline
                record = decode(value[_PREFIX_BYTES:])
                records.append(record if type(record) is dict else _as_object(record))
            except DocumentError as error:
                records.append(error)
        return records

    def _learn(self, prefix: bytes, unusable: dict[bytes, str]) -> _Decode:
        if len(prefix) < _PREFIX_BYTES or prefix[0]:
            seeming = "; it seems to be plain JSON" if prefix.lstrip().startswith(b"{") else ""
            raise DocumentError(f"the value does not start with a zero and a schema id{seeming}")
        if prefix not in unusable:
            try:
                self._decoders[prefix] = self._decoder(int.from_bytes(prefix[1:], signed=True))
                return self._decoders[prefix]
            except DocumentError as error:
                unusable[prefix] = error.cause
        raise DocumentError(unusable[prefix])

    def _decoder(self, id: int) -> _Decode:
        from stream_dedup.kafka.registry.avro import AvroDecoder
        from stream_dedup.kafka.registry.protobuf import ProtobufDecoder

        if id < 0:  # a registry may answer that with an error of its own, and so seem to be down
            raise DocumentError(f"schema id {id} is negative")
        schema = self._registry.schema(id)
        if schema.kind == "JSON":
            return self._json.decode
        if schema.kind not in ("AVRO", "PROTOBUF"):
            raise DocumentError(f"schema id {id} is of the unknown type {schema.kind!r}")
        decoder = AvroDecoder if schema.kind == "AVRO" else ProtobufDecoder
        return decoder(id, schema, self.options.max_depth).decode


def _inherited(key: int) -> Parser:
    return _parsers[key]


def _as_object(value: object) -> Object:
    """A schema may describe a bare string, which is then the text."""
    if not isinstance(value, str):
        raise DocumentError(f"the record is {kind_of(value)}, not an object")
    return {"text": value}
