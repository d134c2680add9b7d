"""The body of /v1/add and /v1/check: its documents, and their sketches."""

import re
import reprlib
from typing import Annotated, Any, cast

import msgspec
from msgspec import UNSET, UnsetType

from stream_dedup.dedup.batch import Batch, normal_scopes, prepare, wall_clock
from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features.document import Document, Html
from stream_dedup.pages.in_texts import read_pages
from stream_dedup.records.columns import LONGEST_NAME
from stream_dedup.records.options import Options
from stream_dedup.records.times import parse_time
from stream_dedup.serve.api import Limits, Refusal, parse
from stream_dedup.sketch.sketcher import Sketcher

_EXAMPLE = '{"id": "a", "text": "..."}, or {"documents": [...]} with several of those'
_Name = Annotated[str, msgspec.Meta(max_length=LONGEST_NAME)]


class Posted(msgspec.Struct, gc=False):
    """One document as it was sent. Other members are ignored."""

    id: _Name | int | None = None
    text: str | UnsetType | None = UNSET
    html: str | UnsetType | None = UNSET
    features: dict[str, float] | UnsetType | None = UNSET
    url: str | None = None
    scope: _Name | None = None
    time: str | int | float | None = None
    source: _Name | None = None
    rank: Annotated[float, msgspec.Meta(ge=-1e308, le=1e308)] | None = None


class _Body(Posted, gc=False):
    documents: list[Posted] | UnsetType = UNSET


def read_body(
    sketcher: Sketcher, options: Options, needs_id: bool, limits: Limits, body: bytes
) -> tuple[Batch | list[Posted], bool]:
    """The documents, and whether they were sent as a list. Raises a Refusal.

    Several pages come back unsketched, so that they can be shared among processes.
    """
    parsed = parse(body, _Body, _EXAMPLE)
    if (posted := parsed.documents) is UNSET:
        return read_batch(sketcher, options, needs_id, [parsed], None), False
    if given := [name for name in Posted.__struct_fields__ if _is_given(getattr(parsed, name))]:
        raise Refusal(400, f"{given[0]} belongs in each of the documents, not beside them")
    limits.check_count(len(posted), "documents")
    if sum(bool(each.html) for each in posted) > 1:
        return posted, True
    return read_batch(sketcher, options, needs_id, posted, 0), True


def read_batch(
    sketcher: Sketcher, options: Options, needs_id: bool, posted: list[Posted], first: int | None
) -> Batch:
    """A prepared batch. A Refusal counts its position from `first`, if they are in a list."""
    ids: list[Any] = []
    documents, times, now = [], [], wall_clock()
    scopes = normal_scopes([each.scope for each in posted])
    sources, urls = [each.source for each in posted], [each.url for each in posted]
    try:
        for each in posted:
            id = _id(each.id, needs_id)
            documents.append(_document(each, options))
            times.append(now if each.time is None else _time(each.time))
            ids.append(id)
        batch = Batch(ids, None, scopes, times, sources, documents=documents, urls=urls)
        batch.ranks = [each.rank for each in posted]
        return prepare(batch, sketcher)
    except SettingsError as error:  # the crawl extra is missing
        raise Refusal(400, str(error)) from None
    except DocumentError as error:
        at = len(ids) if error.position is None else error.position
        raise Refusal(400, error.cause, None if first is None else first + at) from None


def _id(id: str | int | None, is_needed: bool) -> str | None:
    if id is None and is_needed:
        raise DocumentError("it has no id")
    if isinstance(id, str) and re.search("[\ud800-\udfff]", id):
        raise DocumentError("id holds half of a surrogate pair")
    return None if id is None else str(id)


def _document(posted: Posted, options: Options) -> Document:
    text, html, features = contents = posted.text, posted.html, posted.features
    if text is html is features is UNSET or sum(map(_is_given, contents)) > 1:
        raise DocumentError("give one of text, html and features")
    if isinstance(html, str):
        return options.page_reader(Html(html, posted.url))
    [document] = read_pages([text or features or None], options.page_reader, options.symbols)
    return cast(Document, document)


def _time(value: str | float) -> int:
    if (time := parse_time(value)) is None:
        shown = reprlib.repr(value)
        raise DocumentError(f"time must be a date or seconds since the epoch, not {shown}")
    return time


def _is_given(value: object) -> bool:
    return value is not None and value is not UNSET
