"""Dotted paths into a record."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from stream_dedup.errors import DocumentError
from stream_dedup.records.decoding import Object, kind_of


def lookup(record: Object, path: str) -> Any:
    """None if missing. A key that is spelled like the whole path, dots and all, comes first."""
    if path in record:
        return record[path]
    value: Any = record
    keys = path.split(".")
    for level, key in enumerate(keys):
        if not isinstance(value, dict):
            parent = ".".join(keys[:level])
            raise DocumentError(f"field {parent!r} is {kind_of(value)}, not an object")
        value = value.get(key)
        if value is None:
            break
    return value


def column(records: Sequence[Object], path: str) -> list[Any]:
    if "." in path:
        return [lookup(record, path) for record in records]
    return [record.get(path) for record in records]


def paths_in(record: Object, levels: int) -> Iterator[str]:
    for key, value in record.items():
        yield key
        if levels > 1 and isinstance(value, dict):
            yield from (f"{key}.{path}" for path in paths_in(value, levels - 1))


def suggestion(path: str, seen: Iterable[str]) -> str:
    """Words to end a message with, if a field differs from `path` only in letter case."""
    for other in seen:
        if other != path and other.strip().casefold() == path.casefold():
            return f"; did you mean {other!r}?"
    return ""


def excerpt(value: object) -> str:
    """A user's value for a message: short, on one line, and with no control characters."""
    shown = repr(value[:60] if isinstance(value, str) else value)
    return shown if len(shown) <= 60 else f"{shown[:57]}..."
