"""A record's bytes to an object, or to the reason why they are not one."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self, TypedDict

import msgspec

from stream_dedup.errors import DocumentError
from stream_dedup.records._json import depth
from stream_dedup.records.options import Options
from stream_dedup.units import format_size

Object = dict[str, Any]

# What debezium.py reads. Of a schema it only needs to know that there is one.
_EVENT_MEMBERS = ("op", "before", "after", "updateDescription", "source", "ts_ms", "ts_us")
_CHANGE_MEMBERS: dict[str, Any] = {"schema": msgspec.Raw} | dict.fromkeys(
    ("payload", "__deleted", *_EVENT_MEMBERS), Any
)
_FAST_DECODER_ERRORS = (msgspec.MsgspecError, UnicodeError, RecursionError)
_BINARY_FORMATS = (
    (rb"Obj\x01", "an Avro container"),
    (rb"\xc3\x01", "an Avro single object"),
    (rb"\x00.{4}\s*\{", "JSON behind a schema registry's 5-byte prefix"),
    (rb"\x00\x00.{3}", "Avro or Protobuf with a schema registry's prefix"),
    (rb"\x1f\x8b", "gzip"),
    (rb"\xff\xfe|\xfe\xff|\{\x00", "UTF-16"),
    (rb"[\x08\x10\x12\x18\x1a]|\n.{0,200}[\x00-\x08\x10-\x1a]", "Protobuf"),
    (rb".{0,200}[\x00-\x08]", "binary data, perhaps Avro or Protobuf"),
)


class Number(float):
    """Remembers its spelling, so that a numeric id comes back as it was written."""

    __slots__ = ("spelling",)
    spelling: str

    def __new__(cls, spelling: str) -> Self:
        number = super().__new__(cls, spelling)
        number.spelling = spelling
        return number


def _float(spelling: str) -> float:
    """A Number takes four times the memory, so it is only for what `repr` would spell otherwise."""
    number = float(spelling)
    return number if repr(number) == spelling else Number(spelling)


_decode_object = msgspec.json.Decoder(Object, float_hook=_float).decode


class JsonDecoder:
    """Decodes only the members that the options name. Of a repeated key the last counts."""

    def __init__(self, options: Options) -> None:
        self._max_bytes = options.max_record_bytes
        self._max_depth = options.max_depth
        members: dict[str, Any] = {
            key: Any for path in options.field_paths for key in (path, path.partition(".")[0])
        }
        if options.upsert:
            members = _CHANGE_MEMBERS | members
        if options.features_field:
            members[options.features_field] = dict[str, float] | None
        wanted = TypedDict("wanted", members, total=False)  # type: ignore[misc]
        self._decode_wanted: Callable[[bytes], Any] = msgspec.json.Decoder(
            wanted, float_hook=_float
        ).decode

    def decode_all(self, values: Sequence[bytes]) -> list[Object] | None:
        """None if any of the values needs the care of `decode`."""
        if max(map(len, values), default=0) > self._max_bytes:
            return None
        if max(map(depth, values), default=0) > self._max_depth:
            return None
        try:
            return list(map(self._decode_wanted, values))
        except _FAST_DECODER_ERRORS:
            return None

    def decode(self, value: bytes) -> Object:
        decoded = self.decode_all([value])
        return decoded[0] if decoded else self.decode_whole(value)

    def outline(self, value: bytes) -> Object:
        """Every member, or none of a bad record."""
        try:
            return self.decode_whole(value)
        except DocumentError:
            return {}

    def decode_whole(self, value: bytes) -> Object:
        """Every member. Unlike msgspec, this takes lone surrogates, NaN and any number."""
        check_size(len(value), self._max_bytes)
        text = decode_text(value)
        if depth(value) > self._max_depth:
            raise DocumentError(f"JSON nested deeper than {self._max_depth} levels (--max-depth)")
        with suppress(*_FAST_DECODER_ERRORS):
            return _decode_object(text)
        try:
            decoded = json.loads(text, parse_float=_float, parse_int=_integer)
        except json.JSONDecodeError as error:
            problem = f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1}"
            raise DocumentError(f"not JSON: {binary_format(value) or problem}") from None
        except RecursionError:
            raise DocumentError("JSON nested deeper than Python can decode") from None
        if not isinstance(decoded, dict):
            raise DocumentError(f"the record is {kind_of(decoded)}, not a JSON object")
        return decoded


def embedded_json(text: str) -> Object | list[Any] | None:
    """The object or array that a string holds as JSON, or None if it holds anything else."""
    if text.lstrip().startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            decoded: Object | list[Any] = json.loads(text, parse_float=_float, parse_int=_integer)
            return decoded
    return None


def _integer(spelling: str) -> int | Number:
    # Python takes quadratic time over a long integer, and refuses a very long one.
    return int(spelling) if len(spelling) < 100 else Number(spelling)


def too_large(limit: int) -> str:
    return f"the record is larger than {format_size(limit)} (--max-record-size)"


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise DocumentError(too_large(limit))


def decode_text(value: bytes) -> str:
    try:
        return value.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        problem = f"byte {error.start + 1} is 0x{error.object[error.start]:02x}"
        raise DocumentError(f"not UTF-8: {binary_format(value) or problem}") from None


def binary_format(value: bytes) -> str | None:
    for pattern, name in _BINARY_FORMATS:
        if re.match(pattern, value, re.DOTALL):
            return f"it seems to be {name}"
    return None


def kind_of(value: object) -> str:
    """What JSON calls a value, for a message."""
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, int | float):
        return "a number" if value == value else "NaN"
    if isinstance(value, str):
        return "a string"
    if isinstance(value, list | dict):
        return "an array" if isinstance(value, list) else "an object"
    return "binary data" if isinstance(value, bytes) else f"a {type(value).__name__}"
