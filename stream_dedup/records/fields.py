"""Dotted paths into a record."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from stream_dedup.errors import DocumentError
from stream_dedup.records.decoding import ELEMENTS_SURVEYED, Object, kind_of

_INDEX = re.compile(r"-?[0-9]{1,9}")


def lookup(record: Object, path: str) -> Any:
    """None if missing. A key that is spelled like the whole path, dots and all, comes first.

    In a list, a number picks an element. Any other key is looked up in each, and gives a list.
    """
    return record[path] if path in record else _descend(record, path.split("."), 0)


def _descend(value: Any, keys: list[str], level: int) -> Any:
    if value is None or level == len(keys):
        return value
    key = keys[level]
    if isinstance(value, dict):
        return _descend(value.get(key), keys, level + 1)
    if isinstance(value, list):
        if _INDEX.fullmatch(key):
            is_there = -len(value) <= int(key) < len(value)
            return _descend(value[int(key)], keys, level + 1) if is_there else None
        if list not in map(type, value):
            found = (_descend(element, keys, level) for element in value)
            return [element for element in found if element is not None] or None
    raise DocumentError(f"field {'.'.join(keys[:level])!r} is {kind_of(value)}, not an object")


def as_text(value: Any, path: str) -> str | None:
    """A string as it is, and a list of strings with a line for each. Raises DocumentError."""
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, list):
        raise DocumentError(f"field {path!r} is {kind_of(value)}, not a string")
    lines, waiting = [], value[::-1]
    while waiting:
        element = waiting.pop()
        if isinstance(element, str):
            lines.append(element)
        elif isinstance(element, list):
            waiting += element[::-1]
        elif element is not None:
            members = [f"{path}.{key}" for key in element] if isinstance(element, dict) else []
            advice = f"; name a member: {', '.join(map(excerpt, members[:9]))}" if members else ""
            raise DocumentError(
                f"field {path!r} is an array with {kind_of(element)} in it, not of strings{advice}"
            )
    return "\n".join(lines)


def column(records: Sequence[Object], path: str) -> list[Any]:
    if "." in path:
        return [lookup(record, path) for record in records]
    return [record.get(path) for record in records]


def has_field(record: Object, path: str) -> bool:
    """Whether the path leads to a value other than null."""
    try:
        return lookup(record, path) is not None
    except DocumentError:
        return False


def paths_in(record: Object, levels: int) -> Iterator[str]:
    for key, value in record.items():
        yield key
        for inner in value[:ELEMENTS_SURVEYED] if isinstance(value, list) else [value]:
            if levels > 1 and isinstance(inner, dict):
                yield from (f"{key}.{path}" for path in paths_in(inner, levels - 1))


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
