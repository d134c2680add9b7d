"""Dotted paths into decoded records, and the columns for the sketcher and the engine from those."""

import json
import math
import re
import unicodedata
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import xxhash

from stream_dedup.dedup.batch import UNDATED
from stream_dedup.errors import DocumentError
from stream_dedup.features.document import Document, Fields, Page, check_weights
from stream_dedup.pages.in_texts import fields_of, read_pages
from stream_dedup.records.decoding import Number, Object, embedded_json, kind_of
from stream_dedup.records.options import Options
from stream_dedup.records.times import parse_time

_ELEMENTS_SURVEYED = 20  # of an array, to learn which fields its objects have
_INDEX = re.compile(r"-?[0-9]{1,9}")
_PART_WITHOUT_TEXT = re.compile(r"image|audio|video|file|document|tool|thinking|reasoning|refusal")
_DIGITS_AS_LETTERS = str.maketrans("0123456789", "ghijklmnop")

LONGEST_NAME = 16_000  # characters in an id or a scope, so under 64 KB of UTF-8
_WHOLE_NUMBER = re.compile(r"(-?\d+)(\.0+)?")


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


class MissingFieldError(DocumentError):
    def __init__(self, role: str, path: str) -> None:
        super().__init__(f"the {role} field {path!r} is missing")
        self.path = path


def documents(records: Sequence[Object], options: Options) -> Sequence[Document]:
    """The HTML field, if there is one, must hold a page that has been read."""
    if path := options.features_field:
        return [_features(value, path) for value in column(records, path)]
    fields = options.content_fields
    texts = [_texts(records, path, options) for path, _ in fields]
    weights = [weight for _, weight in fields]
    if weights == [1.0]:
        return texts[0]
    return [_joined(row, weights, options) for row in zip(*texts, strict=True)]


def _joined(values: tuple[Any, ...], weights: list[float], options: Options) -> Fields:
    if options.html_field and Page not in map(type, values):
        return Page((), "", fields=zip(values[:-1], weights, strict=False))
    return fields_of(values, weights)


def names(records: Sequence[Object], path: str) -> list[str]:
    """Ids or scopes, with "" for a missing one."""
    return _names(column(records, path), path)


def _names(values: list[Any], path: str) -> list[str]:
    try:
        "".join(values).encode()  # one quick check that all are valid strings
    except (TypeError, UnicodeError):
        values = [str(value) if type(value) is int else _name(value, path) for value in values]
    if max(map(len, values), default=0) > LONGEST_NAME:
        raise DocumentError(f"field {path!r} is longer than {LONGEST_NAME:,} characters")
    return values


def deletions(documents: Sequence[Document]) -> set[int]:
    """The positions of those without text, which under --upsert only delete their id."""
    return {
        at
        for at, document in enumerate(documents)
        if not (
            any(text for text, _ in document.parts) if isinstance(document, Fields) else document
        )
    }


def count_without_text(documents: Sequence[Document]) -> int:
    """A wall or a shell has no parts, but its record does have the field."""
    count = documents.count(None)
    if documents and isinstance(documents[0], Fields):
        parts = (each.parts for each in documents if isinstance(each, Fields) and each.parts)
        count += sum(not any(text for text, _ in each) for each in parts)
    return count


def scope_in_cell(cell: Any) -> Any:
    """A table's cell without padding. A whole number loses its ".0", and gets plain digits."""
    if not isinstance(cell, str):
        return cell
    whole = _WHOLE_NUMBER.fullmatch(cell := cell.strip())
    return unicodedata.normalize("NFKC", whole[1]) if whole else cell


def scopes(records: Sequence[Object], path: str, optional: Container[int]) -> list[str]:
    """A record at an `optional` position may be without one. 7.0 is the same scope as 7."""
    whole = [
        int(value) if isinstance(value, float) and value % 1 == 0 and abs(value) < 2**53 else value
        for value in column(records, path)
    ]
    values = _names(whole, path)
    if "" in values and not all(value or at in optional for at, value in enumerate(values)):
        raise MissingFieldError("scope", path)
    return values


def times(
    records: Sequence[Object], path: str, format: str | None, optional: Container[int]
) -> list[int]:
    return [
        UNDATED if at in optional and value in (None, "") else _time(value, path, format)
        for at, value in enumerate(column(records, path))
    ]


def ranks(records: Sequence[Object], path: str) -> list[float | None]:
    return [_rank(value, path) for value in column(records, path)]


def _texts(records: Sequence[Object], path: str, options: Options) -> Sequence[Any]:
    values = column(records, path)
    if not set(map(type, values)) <= {str, type(None), Page}:
        values = [value if type(value) is Page else as_text(value, path) for value in values]
    return read_pages(values, options.page_reader, options.symbols)


def _features(value: Any, path: str) -> Document:
    if value is None:
        return None
    if not isinstance(value, dict):
        raise DocumentError(f"field {path!r} is {kind_of(value)}, not an object of weights")
    try:
        check_weights(value)
    except DocumentError as error:
        raise DocumentError(f"field {path!r}: {error.cause}") from None
    return value


def _name(value: object, path: str) -> str:
    if value is None:
        return ""
    if isinstance(value, Number):
        return value.spelling
    if isinstance(value, float) and math.isfinite(value):
        return repr(value)
    if not isinstance(value, str):
        shown = "not finite" if isinstance(value, float) else kind_of(value)
        raise DocumentError(f"field {path!r} is {shown}; it must be a string or a number")
    try:
        value.encode()
    except UnicodeError:
        raise DocumentError(f"field {path!r} holds half of a surrogate pair") from None
    return value


def _rank(value: Any, path: str) -> float | None:
    if value is None or value != value or (isinstance(value, str) and not value.strip()):
        return None
    if isinstance(value, str | int | float | Decimal) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            if math.isfinite(rank := float(value)):
                return rank
    raise DocumentError(f"field {path!r} is {excerpt(value)}; a rank must be a finite number")


def _time(value: object, path: str, format: str | None) -> int:
    if value is None or value == "":
        raise MissingFieldError("time", path)
    milliseconds = parse_time(value, format)
    if milliseconds is None:
        expected = (
            f"in the --time-format {format!r}"
            if format
            else "such as 2025-03-01T12:00:00Z or 1740830400; give --time-format days, "
            "spreadsheet, seconds, or a pattern such as %d/%m/%Y"
        )
        raise DocumentError(f"field {path!r} is {excerpt(value)}, not a time {expected}")
    return milliseconds
