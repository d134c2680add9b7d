"""Dotted paths into a record."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import xxhash

from stream_dedup.errors import DocumentError
from stream_dedup.records.decoding import Object, embedded_json, kind_of

_ELEMENTS_SURVEYED = 20  # of an array, to learn which fields its objects have
_INDEX = re.compile(r"-?[0-9]{1,9}")
_PART_WITHOUT_TEXT = re.compile(r"image|audio|video|file|document|tool|thinking|reasoning|refusal")
_DIGITS_AS_LETTERS = str.maketrans("0123456789", "ghijklmnop")


def lookup(record: Object, path: str) -> Any:
    """None if missing. A key that is spelled like the whole path, dots and all, comes first.

    In a list, a number picks an element. Any other key is looked up in each, and gives a list.
    A path continues into a string that holds JSON.
    """
    return record[path] if path in record else _descend(record, path.split("."), 0)


def _descend(value: Any, keys: list[str], level: int) -> Any:
    if value is None or level == len(keys):
        return value
    key = keys[level]
    if isinstance(value, dict):
        return _descend(value.get(key), keys, level + 1)
    if isinstance(value, str):
        if keys[level - 1 :] == ["content", "text"]:
            return value  # a chat message's content is either a string or parts with a text
        if (held := embedded_json(value)) is not None:
            return _descend(held, keys, level)
        if value in ("", "null"):
            return None
    if isinstance(value, list):
        if _INDEX.fullmatch(key):
            is_there = -len(value) <= int(key) < len(value)
            return _descend(value[int(key)], keys, level + 1) if is_there else None
        if list not in map(type, value):
            found = (_descend(element, keys, level) for element in value)
            return [element for element in found if element is not None] or None
    raise DocumentError(f"field {'.'.join(keys[:level])!r} is {kind_of(value)}, not an object")


def as_text(value: Any, path: str) -> str | None:
    """A string as it is, and a list of strings or chat parts with a line for each.

    Raises DocumentError for any other value.
    """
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
        elif isinstance(element, dict) and (content := _part_content(element)) is not None:
            waiting += content
        elif element is not None:
            members = [f"{path}.{key}" for key in element] if isinstance(element, dict) else []
            advice = f"; name a member: {', '.join(map(excerpt, members[:9]))}" if members else ""
            raise DocumentError(
                f"field {path!r} is an array with {kind_of(element)} in it, not of strings{advice}"
            )
    return "\n".join(lines)


def _part_content(part: Object) -> list[Any] | None:
    """What a part of a chat message adds to the text, or None if the object is no such part.

    An image or other attachment becomes one word, so that a short question about two different
    images is not a duplicate.
    """
    members = {key: value for key, value in part.items() if value is not None}
    kind = members.pop("type", None)
    if isinstance(members.get("text"), str) and (kind or len(members) == 1):
        return [members["text"]]
    if not (isinstance(kind, str) and _PART_WITHOUT_TEXT.search(kind)):
        return None
    for key in ("content", kind):  # a tool's result, or a model's thinking
        if kind.startswith(("tool", "think", "refus")) and isinstance(members.get(key), str | list):
            return [members[key]]
    try:
        digest = xxhash.xxh3_64_hexdigest(json.dumps(members, default=repr).encode())
    except RecursionError:
        raise DocumentError("a chat part nests deeper than Python can handle") from None
    return [digest.translate(_DIGITS_AS_LETTERS)] if members else []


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
        for inner in value[:_ELEMENTS_SURVEYED] if isinstance(value, list) else [value]:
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
