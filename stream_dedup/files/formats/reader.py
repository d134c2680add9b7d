"""What the reader of every format provides, and the batches that it gives."""

import codecs
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import msgspec

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError
from stream_dedup.features.document import Fields
from stream_dedup.files.blocks import Blocks
from stream_dedup.files.encoding import Decoding
from stream_dedup.files.errors import InputError
from stream_dedup.files.formats._split import Splitter, any_blank_or_marked
from stream_dedup.records.decoding import Object, too_large
from stream_dedup.records.events import tag_lines
from stream_dedup.records.parser import Parsed, Parser


@dataclass(frozen=True)
class Form:
    """What an output is. Inputs can share one only if their forms are equal."""

    name: str
    header: bytes = field(default=b"", compare=False)
    is_packed_by_record: bool = False  # no line feeds are added, and each is compressed alone


JSON_LINES = Form("JSON Lines")


@dataclass
class Chunk:
    """Records of one input, not yet parsed. `records` is `raw` made fit for the output.

    A record too large to hold comes in pieces, a chunk each, all but the last `unfinished`.
    """

    lines: Sequence[int]
    raw: list[bytes]
    records: list[bytes]
    unfinished: bool = False


@dataclass
class Batch:
    """A record that is neither parsed nor rejected is no document, like a WARC's requests."""

    reader: "Reader"
    chunk: Chunk
    parsed: Parsed
    objects: Sequence[Object | DocumentError | None] = ()  # by position, if the reader made any

    def first_rejection(self) -> InputError:
        position, cause = self.parsed.rejected[0]
        place = self.reader.place(self.chunk.lines[position])
        advice = "--rejects FILE sets bad records aside"
        if cause.startswith("not UTF-8"):
            advice += "; --encoding names another encoding"
        elif cause.startswith("not JSON") and self.chunk.lines[position] == 1:
            advice += "; --format names another format"
        return InputError(f"{place}: {cause} ({advice})")

    def before_first_rejection(self) -> "Batch":
        parsed, chunk = self.parsed, self.chunk
        position, _ = parsed.rejected[0]
        count = bisect_left(parsed.positions, position)
        return replace(
            self,
            chunk=Chunk(chunk.lines[:position], chunk.raw[:position], chunk.records[:position]),
            parsed=Parsed(
                parsed.positions[:count],
                parsed.ids[:count],
                parsed.documents[:count],
                parsed.scopes and parsed.scopes[:count],
                parsed.times and parsed.times[:count],
            ),
        )


# Reading may block, and so has its own thread. It leaves parsing to whoever calls this.
PendingBatch = Callable[[], Batch]


class Reader(ABC):
    """Reads one input, and says how its records are written in tag and in filter mode."""

    reads_pages = False  # if so it finds their encodings and their text itself
    tag_form = JSON_LINES
    filter_form = JSON_LINES

    def __init__(self, source: str, parser: Parser, decoding: Decoding) -> None:
        self.source = source
        self.parser = parser
        self.decoding = decoding
        self.max_bytes = parser.options.max_record_bytes

    @abstractmethod
    def read(self, blocks: Blocks) -> Iterator[PendingBatch]: ...

    @abstractmethod
    def parse(self, chunk: Chunk) -> Batch: ...

    def place(self, line: int) -> str:
        return f"{self.source}:{line}"

    def whole(self, batch: Batch, position: int) -> Object:
        """All the fields of a record, or none if it could not be decoded."""
        record = batch.objects[position] if batch.objects else None
        return record if isinstance(record, dict) else {}

    def tagged(self, batch: Batch, verdicts: Sequence[Verdict]) -> bytes:
        """The good records with their verdicts, joined by line feeds."""
        objects = (cast(Object, batch.objects[at]) for at in batch.parsed.positions)
        return tag_lines(list(map(encode_object, objects)), verdicts)

    def untouched(self, batch: Batch) -> list[bytes]:
        """What filter mode writes for the record at each position, if it keeps it."""
        return batch.chunk.records

    def rejecting(self, line: int, raw: bytes, cause: str, unfinished: bool) -> PendingBatch:
        parsed = Parsed([], [], [], None, None, [(0, cause)])
        return partial(Batch, self, Chunk([line], [raw], [raw], unfinished), parsed)

    def split(self, blocks: Blocks, splitter: Splitter) -> Iterator[PendingBatch]:
        """Cuts a text into records, and never holds much more than the largest allowed."""
        cause, is_oversized = too_large(self.max_bytes), False
        for block in blocks:
            lines, records = splitter.feed(block)
            if is_oversized and records:
                is_oversized = False
                yield self.rejecting(lines.pop(0), records.pop(0), cause, unfinished=False)
            yield from self._pending(lines, records)
            if is_oversized or splitter.held_bytes > self.max_bytes:
                is_oversized = True
                yield self.rejecting(splitter.held_line, splitter.take_held(), cause, True)
        if is_oversized:
            yield self.rejecting(splitter.held_line, b"", cause, unfinished=False)
        elif splitter.is_open:
            yield from self._pending([splitter.held_line], [splitter.take_held()])

    def _pending(self, lines: list[int], raw: list[bytes]) -> Iterator[PendingBatch]:
        if any_blank_or_marked(raw):
            # Files joined with `cat` have byte-order marks in the middle.
            raw = [record.removeprefix(codecs.BOM_UTF8) for record in raw]
            lines = [line for line, record in zip(lines, raw, strict=True) if record.strip()]
            raw = [record for record in raw if record.strip()]
        if raw:
            yield partial(self.parse, Chunk(lines, raw, self.decoding.repair(raw)))


def encode_object(record: Object) -> bytes:
    return msgspec.json.encode(
        {k: v.parts[0][0] if isinstance(v, Fields) else v for k, v in record.items()}
    )
