"""CSV and TSV with a header row."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError
from stream_dedup.files.blocks import Blocks, peek, skip
from stream_dedup.files.errors import UnreadableError
from stream_dedup.files.formats._split import RowSplitter
from stream_dedup.files.formats.reader import Batch, Chunk, Form, PendingBatch, Reader
from stream_dedup.files.formats.table_header import (
    SEPARATORS,
    Header,
    find_header,
    first_row,
    split_cells,
)
from stream_dedup.records.decoding import Object, check_size, decode_text
from stream_dedup.records.parser import Parsed

VERDICT_COLUMNS = ("dedup_status", "dedup_duplicate_of", "dedup_similarity", "dedup_cluster")

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# Any separator, since a spreadsheet may split on another than ours.
_NEEDS_QUOTES = re.compile(rf'["\r\n{SEPARATORS}]|^ ')


class CsvReader(Reader):
    separators = SEPARATORS

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        csv.field_size_limit(2**31 - 1)  # rows have a limit of their own
        wanted = [path for path, _ in self.parser.options.content_fields]

        def has_header(head: bytes) -> bool:
            return bool(find_header(head.rpartition(b"\n")[0], wanted, self.separators))

        head, blocks = peek(blocks, has_header)
        header = find_header(head, wanted, self.separators) or first_row(head, self.separators)
        if header is None:
            return
        self._adopt(header)
        above = header.title + header.row + b"\n"
        # A table without rows still has its header written.
        yield lambda: Batch(self, Chunk([], [], []), Parsed([], [], [], None, None))
        splitter = RowSplitter(header.separator, 1 + above.count(b"\n"))
        yield from self.split(skip(blocks, len(above)), splitter)

    def parse(self, chunk: Chunk) -> Batch:
        rows = [self._row(record) for record in chunk.records]
        kept = [at for at, row in enumerate(rows) if row is not None]
        chunk = Chunk(
            [chunk.lines[at] for at in kept],
            [chunk.raw[at] for at in kept],
            [chunk.records[at] for at in kept],
        )
        objects = [row for row in rows if row is not None]
        parsed = self.parser.parse_objects(objects, lambda at: self.place(chunk.lines[at]))
        return Batch(self, chunk, parsed, objects)

    def tagged(self, batch: Batch, verdicts: Sequence[Verdict]) -> bytes:
        return b"\n".join(
            self._extended(batch.chunk.records[at], _verdict_cells(verdict))
            for at, verdict in zip(batch.parsed.positions, verdicts, strict=True)
        )

    def _adopt(self, header: Header) -> None:
        title, row = self.decoding.repair([header.title, header.row])
        self._separator = header.separator
        try:
            self._names = [name.strip() for name in self._cells(row)]
        except DocumentError as error:
            raise UnreadableError(f"the header row is bad: {error.cause}") from None
        for path in self.parser.options.field_paths:
            if self._names.count(path) > 1:
                raise UnreadableError(f"more than one column is named {path!r}")
        self._earlier_verdict = {at for at, n in enumerate(self._names) if n in VERDICT_COLUMNS}
        # Excel takes a file for UTF-8 only if it has the mark.
        title = (codecs.BOM_UTF8 if self.decoding.has_mark else b"") + title
        name = f"a table of {self._separator.join(self._names)!r}"
        self.filter_form = Form(name, title + row + b"\n")
        self.tag_form = Form(name, title + self._extended(row, VERDICT_COLUMNS) + b"\n")

    def _row(self, record: bytes) -> Object | DocumentError | None:
        """None for a row without data: an empty one, or the header again."""
        try:
            check_size(len(record), self.max_bytes)
            cells = self._cells(record)
        except DocumentError as error:
            return error
        if not any(cells) or cells == self._names:
            return None
        if any(cells[len(self._names) :]):
            return DocumentError(
                f"the row has {len(cells)} cells and the header {len(self._names)}; "
                f"a cell with {self._separator!r} in it needs quotes"
            )
        cells += [""] * (len(self._names) - len(cells))
        return dict(zip(self._names, cells, strict=False))

    def _cells(self, record: bytes) -> list[str]:
        row = decode_text(record)
        try:
            return split_cells(row, self._separator, strict=True)
        except csv.Error as error:
            # Text after a closing quote is common and harmless, unless it swallowed other rows.
            if "expected after" in str(error) and "\n" not in row and "\r" not in row.rstrip():
                return split_cells(row, self._separator)
            raise DocumentError("a quote is not closed, or a line break is not quoted") from None

    def _extended(self, record: bytes, added: Sequence[str]) -> bytes:
        """The row's own bytes are kept, unless it has an earlier verdict or the wrong length."""
        row = record.rstrip(b"\r")
        ending, cells, width = record[len(row) :], self._cells(row), len(self._names)
        if self._earlier_verdict or len(cells) != width:
            cells = [*cells, *[""] * width][:width]
            cells = [cell for at, cell in enumerate(cells) if at not in self._earlier_verdict]
            row = self._separator.join(map(_quoted, cells)).encode()
        return row + self._separator.join(["", *map(_quoted, added)]).encode() + ending


class TsvReader(CsvReader):
    separators = "\t"


def _verdict_cells(verdict: Verdict) -> list[str]:
    original = verdict.duplicate_of or ""
    if _FORMULA.match(original):
        original = f"'{original}"
    return [verdict.status, original, str(verdict.similarity or ""), verdict.cluster or ""]


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
