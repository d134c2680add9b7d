"""Decoded records to the columns that the sketcher and the engine take."""

import math
import re
import unicodedata
from collections.abc import Container, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

from stream_dedup.dedup.batch import UNDATED
from stream_dedup.errors import DocumentError
from stream_dedup.features.document import Document, Fields, Page, check_weights
from stream_dedup.pages.in_texts import fields_of, read_pages
from stream_dedup.records.decoding import Number, Object, kind_of
from stream_dedup.records.fields import as_text, column, excerpt
from stream_dedup.records.options import Options
from stream_dedup.records.times import parse_time

LONGEST_NAME = 16_000  # characters in an id or a scope, so under 64 KB of UTF-8
_WHOLE_NUMBER = re.compile(r"(-?\d+)(\.0+)?")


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
