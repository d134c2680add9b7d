"""What the reader of every format provides, the batches that it gives, and the simplest readers.

Those are for inputs without fields: a text on each line, or a file that is one text or one page.
"""

import codecs
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Self

import msgspec

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError, InputError
from stream_dedup.features.charset import decode_page
from stream_dedup.features.document import Fields, Html, Page
from stream_dedup.files.blocks import Blocks, read_up_to
from stream_dedup.files.encoding import Decoding
from stream_dedup.files.formats._split import Splitter, any_blank_or_marked
from stream_dedup.records.columns import scope_in_cell
from stream_dedup.records.decoding import Object, check_size, decode_text, too_large
from stream_dedup.records.parser import Parser, each_good

Objects = Sequence[Object | DocumentError | None]
"""By position, where a reader made them and they would cost much to make again."""
Parsed = tuple[Batch, Objects]


@dataclass(frozen=True)
class Form:
    """What an output is. Inputs can share one only if their forms are equal."""

    format: str  # as in --format
    name: str  # for messages
    header: bytes = field(default=b"", compare=False)


JSON_LINES = Form("jsonl", "JSON Lines")
JSON_ARRAY = Form("json", "a JSON array", b"[")


@dataclass
class Chunk:
    """Records of one input, not yet parsed. `records` is `raw` in UTF-8, or a table's cells.

    A record too large to hold comes in pieces, a chunk each, all but the last `unfinished`.
    """

    lines: Sequence[int]
    raw: Sequence[bytes]
    records: Sequence[Any]
    unfinished: bool = False

    @property
    def size(self) -> int:
        return sum(map(len, self.raw))

    def as_bytes(self, position: int) -> bytes:
        return self.raw[position]

    def first(self, count: int) -> Self:
        return replace(
            self, lines=self.lines[:count], raw=self.raw[:count], records=self.records[:count]
        )


@dataclass
class FileBatch:
    """A record that is neither parsed nor rejected is no document, like a WARC's requests."""

    reader: "Reader"
    chunk: Chunk
    parsed: Batch
    objects: Objects = ()

    def first_rejection(self) -> InputError:
        position, cause = self.parsed.rejected[0]
        place = self.reader.place(self.chunk.lines[position])
        advice = "--rejects FILE sets bad records aside"
        if cause.startswith("not UTF-8"):
            advice += "; --encoding names another encoding"
        elif cause.startswith("not JSON") and self.chunk.lines[position] == 1:
            advice += "; --format names another format"
        elif cause == too_large(self.reader.max_bytes) and self.reader.source.endswith(".json"):
            advice += "; --records PATH reads a list of records inside it"
        return InputError(f"{place}: {cause} ({advice})")

    def before_first_rejection(self) -> "FileBatch":
        position, _ = self.parsed.rejected[0]
        good = self.parsed.part(0, bisect_left(self.parsed.positions, position))
        parsed = msgspec.structs.replace(good, rejected=())
        return replace(self, chunk=self.chunk.first(position), parsed=parsed)


class PendingBatch(NamedTuple):
    """Reading may block, and has its own thread. `parse` pickles, to run in another process."""

    reader: "Reader"
    chunk: Chunk
    parse: Callable[[], Parsed]


class Reader:
    """Reads one input, and says how its records are written in tag and in filter mode.

    `added` has the fields to write with each record that lacks them.
    """

    reads_pages = False  # if so it finds their encodings and their text itself
    is_one_document = False
    is_json = is_json_array = False
    may_be_wrapped = False  # one JSON object around a list of the records
    filter_form = JSON_LINES

    def __init__(self, source: str, parser: Parser, decoding: Decoding) -> None:
        self.source = source
        self.parser = parser
        self.decoding = decoding
        self.max_bytes = parser.options.max_record_bytes

    def place(self, line: int) -> str:
        return f"{self.source}:{line}"

    def whole(self, batch: FileBatch, position: int) -> Object:
        """All the fields of a record, or none if it could not be decoded."""
        record = batch.objects[position] if batch.objects else None
        return record if isinstance(record, dict) else {}

    def form(self, added: Object, *, is_tagged: bool) -> Form:
        return JSON_LINES if is_tagged else self.filter_form

    def as_json(self, batch: FileBatch, positions: Sequence[int], added: Object) -> list[bytes]:
        """These records as JSON objects, each on one line."""
        return [encode_object(added | self.whole(batch, at)) for at in positions]

    def rows(
        self, batch: FileBatch, positions: Sequence[int], added: Object, tags: Sequence[Verdict]
    ) -> list[bytes]:
        """These records in their own form. Only a table is given `tags`, one for each."""
        return [batch.chunk.raw[at] for at in positions]

    def unparsed(
        self, line: int, raw: bytes, cause: str | None, *, unfinished: bool = False
    ) -> PendingBatch:
        """One record, or a piece of it, that is no document. With a `cause` it is rejected."""
        chunk = Chunk([line], [raw], [raw], unfinished)
        return PendingBatch(self, chunk, partial(_nothing_parsed, cause))


class ByteReader(Reader, ABC):
    """For the formats whose records are parsed one by one, and not by column."""

    @abstractmethod
    def read(self, blocks: Blocks) -> Iterator[PendingBatch]: ...

    @abstractmethod
    def parse(self, chunk: Chunk) -> Parsed: ...

    def pending(self, chunk: Chunk) -> PendingBatch:
        return PendingBatch(self, chunk, partial(self.parse, chunk))

    def split(self, blocks: Blocks, splitter: Splitter) -> Iterator[PendingBatch]:
        """Cuts a text into records, and never holds much more than the largest allowed."""
        cause, is_oversized = too_large(self.max_bytes), False
        for block in blocks:
            lines, records = splitter.feed(block)
            if is_oversized and records:
                is_oversized = False
                yield self.unparsed(lines.pop(0), records.pop(0), cause)
            yield from self._chunks(lines, records)
            if is_oversized or splitter.held_bytes > self.max_bytes:
                is_oversized = True
                yield self.unparsed(
                    splitter.held_line, splitter.take_held(), cause, unfinished=True
                )
        if is_oversized:
            yield self.unparsed(splitter.held_line, b"", cause)
        elif splitter.is_open:
            yield from self._chunks([splitter.held_line], [splitter.take_held()])

    def _chunks(self, lines: list[int], raw: list[bytes]) -> Iterator[PendingBatch]:
        if any_blank_or_marked(raw):
            # Files joined with `cat` have byte-order marks in the middle.
            raw = [record.removeprefix(codecs.BOM_UTF8) for record in raw]
            lines = [line for line, record in zip(lines, raw, strict=True) if record.strip()]
            raw = [record for record in raw if record.strip()]
        if raw:
            yield self.pending(Chunk(lines, raw, self.decoding.repair(raw)))


def parse_columns(
    parser: Parser,
    source: str,
    lines: Sequence[int],
    columns: Mapping[str, list[Any]],
    errors: Mapping[int, str],
) -> Parsed:
    """For tables and Parquet. It is here so that child processes need not load pyarrow."""
    rows: list[Any] = [{} for _ in lines]
    for name, values in columns.items():
        if name == parser.options.scope_field:
            values = list(map(scope_in_cell, values))
        for row, value in zip(rows, values, strict=True):
            row[name] = value
    for position, cause in errors.items():
        rows[position] = DocumentError(cause)
    return parser.parse_objects(rows, lambda at: f"{source}:{lines[at]}"), ()


def _nothing_parsed(cause: str | None) -> Parsed:
    return Batch([], rejected=[] if cause is None else [(0, cause)]), ()


def encode_object(record: Object) -> bytes:
    return msgspec.json.encode({k: v.text if isinstance(v, Page) else v for k, v in record.items()})


class LinesReader(ByteReader):
    filter_form = Form("lines", "plain lines")

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        return self.split(blocks, Splitter())

    def parse(self, chunk: Chunk) -> Parsed:
        ids = [self.place(line) for line in chunk.lines]

        def as_object(record: bytes, at: int) -> Object:
            check_size(len(record), self.max_bytes)
            return {"id": ids[at], "text": self._text(record)}

        objects = each_good(as_object, chunk.records)
        return self.parser.parse_objects(objects, ids.__getitem__), objects

    def _text(self, record: bytes) -> str | Fields:
        return decode_text(record).removesuffix("\r")


class TextFileReader(LinesReader):
    is_one_document = True
    filter_form = JSON_LINES

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        content = read_up_to(blocks, self.max_bytes)
        if len(content) > self.max_bytes:
            yield from self.reject(chain([content], blocks), too_large(self.max_bytes))
        else:
            records = [content] if self.reads_pages else self.decoding.repair([content])
            yield self.pending(Chunk([1], [content], records))

    def reject(self, blocks: Blocks, cause: str) -> Iterator[PendingBatch]:
        yield from (self.unparsed(1, block, cause, unfinished=True) for block in blocks)
        yield self.unparsed(1, b"", cause)

    def place(self, line: int) -> str:
        return self.source


class PageFileReader(TextFileReader):
    reads_pages = True

    def _text(self, record: bytes) -> str | Fields:
        page = decode_page(record, self.decoding.encoding)
        return self.parser.options.page_reader(Html(page))
