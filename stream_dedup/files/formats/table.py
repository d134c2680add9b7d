"""CSV and TSV with a header row."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError
from stream_dedup.features.charset import FALLBACK
from stream_dedup.files.blocks import Blocks, peek, skip
from stream_dedup.files.compression import plain_suffix
from stream_dedup.files.encoding import Decoding
from stream_dedup.files.errors import UnreadableError
from stream_dedup.files.formats._split import RowSplitter
from stream_dedup.files.formats.reader import Batch, ByteReader, Chunk, Form, Objects, PendingBatch
from stream_dedup.files.formats.table_header import SEPARATORS, Header, find_header, first_row
from stream_dedup.files.formats.table_rows import Dialect, Quoting
from stream_dedup.records.decoding import Object, check_size, decode_text
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parsed, Parser

_MEMBERS = ("status", "duplicate_of", "similarity", "cluster", "contained")
_VERDICT_COLUMNS = [f"dedup_{member}" for member in _MEMBERS]
_FEED_SEPARATORS = {"csv": ",", "tsv": "\t"}
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# Any separator, since a spreadsheet may split on another than ours.
_NEEDS_QUOTES = re.compile(rf'["\r\n{SEPARATORS}]|^ ')


class TableReader(ByteReader):
    """The file's separator is one of `separators`. Rows are written with the bytes they had."""

    def __init__(
        self, source: str, parser: Parser, decoding: Decoding, separators: str, quoting: Quoting
    ) -> None:
        super().__init__(source, parser, decoding)
        # A header of one column has no separator, so there the first is taken.
        is_tsv = plain_suffix(source) == ".tsv"
        self._separators = "\t" + separators.replace("\t", "") if is_tsv else separators
        self._quoting = quoting
        self._added = len(verdict_members(parser.options))

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        wanted = [path for path, _ in self.parser.options.content_fields]

        def has_header(head: bytes) -> bool:
            return bool(find_header(head.rpartition(b"\n")[0], wanted, self._separators))

        head, blocks = peek(blocks, has_header)
        header = find_header(head, wanted, self._separators) or first_row(head, self._separators)
        if header is None:
            return
        self._adopt(header)
        yield self.unparsed(Chunk([], [], []))  # a table without rows still has its header written
        above = header.title + header.row + b"\n"
        blocks = skip(blocks, len(above))
        splitter = RowSplitter(header.separator, 1 + above.count(b"\n"))
        splitter.has_quotes = self._dialect.quoting != "none"
        if self._dialect.quoting == "auto":
            warn = self.decoding.warn
            blocks = self._dialect.settle_quoting(blocks, splitter, self.max_bytes, warn)
        yield from self.split(blocks, splitter)

    def without_blanks(self, lines: list[int], raw: list[bytes]) -> tuple[list[int], list[bytes]]:
        lines, raw = super().without_blanks(lines, raw)
        kept = [at for at, row in enumerate(raw) if self._has_data(row)]
        return [lines[at] for at in kept], [raw[at] for at in kept]

    def parse(self, chunk: Chunk) -> tuple[Parsed, Objects]:
        rows = [self._row(record) for record in chunk.records]
        return self.parser.parse_objects(rows, lambda at: self.place(chunk.lines[at])), ()

    def whole(self, batch: Batch, position: int) -> Object:
        row = self._row(batch.chunk.records[position])
        return row if isinstance(row, dict) else {}

    def tagged(self, batch: Batch, verdicts: Sequence[Verdict]) -> bytes:
        return b"\n".join(
            self._extended(batch.chunk.raw[at], _verdict_cells(verdict)[: self._added])
            for at, verdict in zip(batch.parsed.positions, verdicts, strict=True)
        )

    def _adopt(self, header: Header) -> None:
        separator, quoting = header.separator, self._quoting
        if quoting == "auto" and separator != "\t":
            quoting = "csv"
        dialect = Dialect(separator, quoting, width=0)
        try:
            cells = dialect.cells(decode_text(self.decoding.repair([header.title, header.row])[1]))
        except DocumentError as error:
            raise UnreadableError(f"the header row is bad: {error.cause}") from None
        self._names = [name.strip() for name in cells]
        self._dialect = replace(dialect, width=len(cells))
        self._punctuation = b'" \r' + separator.encode()
        self._header_letters = header.row.translate(None, self._punctuation)
        for path in self.parser.options.field_paths:
            if self._names.count(path) > 1:
                raise UnreadableError(f"more than one column is named {path!r}")
        self._earlier_verdict = {at for at, n in enumerate(self._names) if n in _VERDICT_COLUMNS}
        # Excel takes a file for UTF-8 only if it has the mark.
        title = (codecs.BOM_UTF8 if self.decoding.has_mark else b"") + header.title
        format = "tsv" if separator == "\t" else "csv"
        name = f"a table of {separator.join(self._names)!r}"
        self.filter_form = Form(format, name, title + header.row + b"\n")
        tagged_row = self._extended(header.row, _VERDICT_COLUMNS[: self._added])
        self.tag_form = Form(format, name, title + tagged_row + b"\n")

    def _has_data(self, row: bytes) -> bool:
        """False for an empty row, and for the header again."""
        if row.translate(None, self._punctuation) not in (b"", self._header_letters):
            return True
        try:
            cells = self._dialect.cells(decode_text(self.decoding.repair([row])[0]))
        except DocumentError:
            return True
        return any(cells) and [cell.strip() for cell in cells] != self._names

    def _row(self, record: bytes) -> Object | DocumentError:
        try:
            check_size(len(record), self.max_bytes)
            cells = self._dialect.cells(decode_text(record))
        except DocumentError as error:
            return error
        if any(cells[len(self._names) :]):
            return DocumentError(
                f"the row has {len(cells)} cells and the header {len(self._names)}; "
                f"a cell with {self._dialect.separator!r} in it needs quotes"
            )
        cells += [""] * (len(self._names) - len(cells))
        return dict(zip(self._names, cells, strict=False))

    def _extended(self, raw: bytes, added: Sequence[str]) -> bytes:
        """The row at the header's width, with the `added` cells in place of an earlier verdict."""
        dialect, row = self._dialect, raw.rstrip(b"\r")
        separator = dialect.separator.encode()
        count = row.count(separator) + 1
        if b'"' in row:
            count = len(dialect.cells(row.decode("latin-1")))  # any encoding serves for counting
        ending, padding = raw[len(row) :], separator * (dialect.width - count)
        if self._earlier_verdict or count > dialect.width:
            cells = dialect.spelled_cells(row + padding, max(count, dialect.width))[: dialect.width]
            kept = (cell for at, cell in enumerate(cells) if at not in self._earlier_verdict)
            row, padding = separator.join(kept), b""
        tail = dialect.separator.join(["", *map(self._spelled, added)])
        if self.decoding.has_guessed:
            with suppress(UnicodeEncodeError):  # gives an id the bytes that it has in its own row
                return row + padding + tail.encode(FALLBACK) + ending
        return row + padding + tail.encode() + ending

    def _spelled(self, cell: str) -> str:
        if self._dialect.quoting == "none":
            return re.sub(f"[\r\n{self._dialect.separator}]", " ", cell)
        return _quoted(cell)


def verdict_members(options: Options) -> Sequence[str]:
    """Those that get a column, in a table or in Parquet."""
    return _MEMBERS if options.contained else _MEMBERS[:-1]


def feed_header(format: str, options: Options) -> bytes:
    return _FEED_SEPARATORS[format].join(["id", *verdict_members(options)]).encode() + b"\n"


def feed_row(format: str, options: Options, document_id: str, verdict: Verdict) -> bytes:
    cells = [_no_formula(document_id), *_verdict_cells(verdict)[: len(verdict_members(options))]]
    return _FEED_SEPARATORS[format].join(map(_quoted, cells)).encode()


def _verdict_cells(verdict: Verdict) -> list[str]:
    original = _no_formula(verdict.duplicate_of or "")
    similarity, contained = str(verdict.similarity or ""), str(verdict.contained or "")
    return [verdict.status, original, similarity, verdict.cluster or "", contained]


def _no_formula(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
