"""The body of /v1/add and /v1/check: its documents, and their sketches."""

import json
import re
import reprlib
from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import UNSET, UnsetType

from stream_dedup.dedup.batch import Batch, normal_scopes, prepare
from stream_dedup.dedup.clock import wall_clock
from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features.document import Document, Html
from stream_dedup.records.columns import LONGEST_NAME
from stream_dedup.records.options import Options
from stream_dedup.records.times import parse_time
from stream_dedup.sketch.sketcher import Sketcher

_SHAPE = 'send {"id": "a", "text": "..."}, or {"documents": [...]} with several of those'
_ERROR_PATH = re.compile(r"(.*) - at `\$(?:\.documents\[(\d+)\])?\.?(.*)`", re.DOTALL)


class Posted(msgspec.Struct, gc=False):
    """One document as it was sent. Other members are ignored."""

    id: str | int | None = None
    text: str | UnsetType | None = UNSET
    html: str | UnsetType | None = UNSET
    features: dict[str, float] | UnsetType | None = UNSET
    url: str | None = None
    scope: str | None = None
    time: str | int | float | None = None
    source: str | None = None


class _Body(Posted, gc=False):
    documents: list[Posted] | UnsetType = UNSET


_decode = msgspec.json.Decoder(_Body).decode


def parse_body(body: bytes) -> tuple[list[Posted], bool]:
    """The documents, and whether they were sent as a list. Raises DocumentError."""
    try:
        try:
            parsed = _decode(body)
        except msgspec.ValidationError:
            raise
        except ValueError:
            # Unlike msgspec, json takes half a surrogate pair, as when JavaScript has cut a text.
            parsed = msgspec.convert(json.loads(body), _Body)
    except msgspec.ValidationError as error:
        raise _explained(str(error)) from None
    except (ValueError, RecursionError) as error:
        raise DocumentError(f"the body is not JSON ({error}); {_SHAPE}") from None
    if parsed.documents is UNSET:
        return [parsed], False
    if given := [name for name in Posted.__struct_fields__ if _is_given(getattr(parsed, name))]:
        raise DocumentError(f"{given[0]} belongs in each of the documents, not beside them")
    return parsed.documents, True


def read_batch(
    sketcher: Sketcher, options: Options, posted: Sequence[Posted], first: int, needs_id: bool
) -> Batch:
    """A prepared batch. Raises DocumentError, with a position that is counted from `first`.

    In a check, the id of a document without one is None.
    """
    ids: list[Any] = []
    documents, times, now = [], [], wall_clock()
    try:
        for each in posted:
            id = _id(each.id, needs_id)
            documents.append(_document(each, options))
            times.append(now if each.time is None else _time(each.time))
            if max(len(each.scope or ""), len(each.source or "")) > LONGEST_NAME:
                raise DocumentError(f"scope or source is longer than {LONGEST_NAME:,} characters")
            ids.append(id)
    except (DocumentError, SettingsError) as error:  # the latter if the crawl extra is missing
        raise DocumentError(str(error), first + len(ids)) from None
    scopes = normal_scopes([each.scope for each in posted])
    sources, urls = [each.source for each in posted], [each.url for each in posted]
    try:
        batch = Batch(ids, None, scopes, times, sources, documents=documents, urls=urls)
        return prepare(batch, sketcher)
    except DocumentError as error:
        raise DocumentError(error.cause, first + (error.position or 0)) from None


def _id(id: str | int | None, is_needed: bool) -> str | None:
    if id is None:
        if is_needed:
            raise DocumentError("it has no id")
        return None
    if len(id := str(id)) > LONGEST_NAME:
        raise DocumentError(f"id is longer than {LONGEST_NAME:,} characters")
    if not id.isascii() and re.search("[\ud800-\udfff]", id):
        raise DocumentError("id holds half of a surrogate pair")
    return id


def _document(posted: Posted, options: Options) -> Document:
    text, html, features = contents = posted.text, posted.html, posted.features
    if type(text) is str and html is features is UNSET:  # most are
        return text
    if text is html is features is UNSET or sum(map(_is_given, contents)) > 1:
        raise DocumentError("give one of text, html and features")
    if isinstance(html, str):
        return options.page_reader(Html(html, posted.url))
    return text or features or None


def _time(value: str | float) -> int:
    if (time := parse_time(value)) is None:
        raise DocumentError(
            f"time must be a date or seconds since the epoch, not {reprlib.repr(value)}"
        )
    return time


def _is_given(value: object) -> bool:
    return value is not None and value is not UNSET


def _explained(message: str) -> DocumentError:
    """Rewords msgspec's message, such as "Expected `str`, got `int` - at `$.documents[3].text`"."""
    found = _ERROR_PATH.fullmatch(message)
    cause, position, member = found.groups() if found else (message, None, "")
    cause = cause.replace("`", "").replace("Expected", "expected")
    if member:
        cause = f"{member}: {cause}"
    if position is None:
        return DocumentError(f"{cause}; {_SHAPE}")
    return DocumentError(cause, int(position))
