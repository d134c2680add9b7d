"""A batch of documents, as it goes from parsing to the engine, and the step that sketches it."""

import struct
import time
import unicodedata
from collections.abc import Sequence
from itertools import repeat, starmap, zip_longest
from operator import add
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from stream_dedup.errors import DocumentError
from stream_dedup.features.document import Document, Html, Page, with_address
from stream_dedup.migrations.page_method_1 import former_rows
from stream_dedup.pages import PAGE_METHOD
from stream_dedup.sketch.parts import Part
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.sketch.sketches import Sketches, join_rows, split_rows

Position = tuple[int, int]
"""An event's place in its table's history. Later events have greater ones."""

NO_POSITION: Position = (0, 0)

_PAGES = frozenset({Html, Page})

UNDATED = 2**60
"""Stands for the time of the last record that had one."""


class Edit(msgspec.Struct, omit_defaults=True, gc=False):
    """The default describes an ordinary version. It is part of the worker's request format."""

    fields: tuple[int | None, ...] = ()
    """A hash of each text field, if there are several or one is missing.

    None stands for a field that is omitted because it is unchanged. The sketch is then ignored.
    """
    table: int = 0
    """A hash of the table's name, or zero if it is unknown."""
    position: Position = NO_POSITION
    truncates: bool = False
    table_name: str = ""
    old_id: str | None = None
    """For the create of a row whose key has changed: its former id, or "" if that is unknown."""
    new_id: str | None = None
    """For the delete of such a row."""
    elsewhere: bool = False
    """Another index judges this version. Of its sketch, only the fingerprint is given."""
    from_log: bool = False
    """Its source is PARTITION:OFFSET, and a retry repeats all later records of the partition."""
    if_known: bool = False
    """Every index is given it, and only one that knows its id or its former id judges it."""


class Batch(msgspec.Struct, gc=False):
    """Documents, column by column. A column is None if no document has a value for it."""

    ids: Sequence[str]
    sketches: Sketches | None = None
    """`prepare` makes them from `documents` and `urls`."""
    scopes: Sequence[str | None] | None = None
    times: list[int] | None = None
    """Epoch milliseconds. Without them, every document has the time at which it is judged."""
    sources: Sequence[str | None] | None = None
    edits: Sequence[Edit] | None = None
    """Only read under upsert."""
    routes: Sequence[int] | None = None
    """Hashes of the documents' content that choose their shards, if `prepare` is asked for them."""
    former: Sequence[bytes] | None = None
    """For migrations/pages.py: each page's row by page method 1, and b"" for other documents."""
    documents: Sequence[Document] = ()
    urls: Sequence[str | None] | None = None
    """A document without one has its id as its address."""
    ranks: Sequence[float | None] | None = None
    forced: Sequence[bool] | None = None
    """Whether each must become an original. `prepare` moves this and the ranks into the rows."""
    positions: Sequence[int] = ()
    """Where each document stood among the records that were parsed."""

    rejected: Sequence[tuple[int, str]] = ()
    """The position and cause of each bad record, in order. The columns leave those out."""
    without_text: int = 0
    """How many of the documents lack every text field, or have null there."""

    def part(self, start: int, end: int) -> "Batch":
        if not start and end >= len(self.ids):
            return self
        return replace(self, **{name: each[start:end] for name, each in self.columns().items()})

    def columns(self) -> dict[str, Any]:
        """Those that it has, by name."""
        return {name: column for name in _COLUMNS if (column := getattr(self, name))}

    @staticmethod
    def join(batches: Sequence["Batch"]) -> "Batch":
        """Takes prepared batches that all have the same columns, or no documents."""
        if len(batches) == 1:
            return batches[0]
        columns: dict[str, Any] = {"ids": []}
        for batch in batches:
            for name, column in batch.columns().items():
                columns.setdefault(name, []).extend(
                    split_rows(column) if name == "sketches" else column
                )
        settings = next(each.sketches.settings for each in batches if each.sketches is not None)
        columns["sketches"] = join_rows(settings, columns.get("sketches", ()))
        return Batch(**columns)


_COLUMNS = Batch.__struct_fields__[: Batch.__struct_fields__.index("rejected")]


def normal_scopes(scopes: Sequence[str | None]) -> list[str | None]:
    """An accent may come composed or as a mark of its own, which makes no other scope."""
    return [scope and unicodedata.normalize("NFC", scope) for scope in scopes]


def prepare(batch: Batch, sketcher: Sketcher, is_routed: bool = False) -> Batch:
    """Replaces the batch's documents with their sketches, and returns it. Raises DocumentError."""
    routes = np.empty(len(batch.documents), np.uint64) if is_routed else None
    batch.sketches = sketcher._sketch_many(addressed(batch, sketcher.settings.require), routes)
    batch.routes = None if routes is None else routes.tolist()
    if sketcher._page_method < PAGE_METHOD:
        batch.former = former_rows(batch.documents, batch.sketches, sketcher)
    if batch.ranks or batch.forced:
        own = list(starmap(_own_parts, zip_longest(batch.ranks or (), batch.forced or ())))
        batch.sketches._parts = list(map(add, batch.sketches._parts or repeat(b""), own))
        batch.former = batch.former and [
            a and a + b for a, b in zip(batch.former, own, strict=True)
        ]
    # It may be sent to another process.
    batch.documents, batch.urls, batch.ranks, batch.forced = (), None, None, None
    return batch


def _own_parts(rank: float | None, is_forced: bool | None) -> bytes:
    parts = b"" if rank is None else struct.pack("<Bd", Part.RANK, rank)
    return parts + bytes([Part.FORCED]) if is_forced else parts


def prepare_or_reject(batch: Batch, sketcher: Sketcher, is_routed: bool = False) -> Batch:
    """As `prepare`, but a document that cannot be sketched joins the rejected records."""
    try:
        return prepare(batch, sketcher, is_routed)
    except DocumentError:
        good, rejected = [], [*batch.rejected]
    for at, position in enumerate(batch.positions):
        try:
            prepare(batch.part(at, at + 1), sketcher)
            good.append(at)
        except DocumentError as error:
            rejected.append((position, error.cause))
    columns = {name: [each[at] for at in good] for name, each in batch.columns().items()}
    return prepare(replace(batch, **columns, rejected=sorted(rejected)), sketcher, is_routed)


def addressed(batch: Batch, guards: Sequence[str]) -> Sequence[Document]:
    """The documents, each with the site of its address if the guards ask where it is from."""
    is_for_texts = "heading" in guards
    if not is_for_texts and _PAGES.isdisjoint(map(type, batch.documents)):
        return batch.documents
    urls = batch.urls or batch.ids
    return [
        with_address(document, url or id or "", is_for_texts=is_for_texts)
        for document, url, id in zip(batch.documents, urls, batch.ids, strict=True)
    ]


def wall_clock() -> int:
    return time.time_ns() // 1_000_000
