"""CSV and TSV with a header row."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError
from stream_dedup.features.charset import FALLBACK
from stream_dedup.files.blocks import Blocks, peek, skip
from stream_dedup.files.compression import plain_suffix
from stream_dedup.files.encoding import Decoding
from stream_dedup.files.errors import UnreadableError
from stream_dedup.files.formats.reader import (
    ByteReader,
    Chunk,
    FileBatch,
    Form,
    Objects,
    PendingBatch,
    encode_object,
)
from stream_dedup.files.formats.table_header import (
    SEPARATORS,
    Header,
    declared_separator,
    find_header,
    first_row,
)
from stream_dedup.files.formats.table_rows import Dialect, Quoting
from stream_dedup.records.columns import scope_in_cell
from stream_dedup.records.decoding import Object, check_size, decode_text
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser

_MEMBERS = ("status", "duplicate_of", "similarity", "cluster")
_ALL_MEMBERS = (*_MEMBERS, "contained", "change", "similar_to", "difference")
_VERDICT_COLUMNS = [f"dedup_{member}" for member in _ALL_MEMBERS]
_FEED_SEPARATORS = {"csv": ",", "tsv": "\t"}
_NULLS = ("\\N", "NULL")
_NO_TEXT = (*_NULLS, "NA")  # as an id or a scope, NA may well be Namibia
_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"})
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
        self._may_warn_of_escapes = quoting == "auto"

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        wanted = [path for path, _ in self.parser.options.content_fields]

        def has_header(head: bytes) -> bool:
            return bool(find_header(head.rpartition(b"\n")[0], wanted, self._separators))

        head, blocks = peek(blocks, has_header)
        header = find_header(head, wanted, self._separators) or first_row(head, self._separators)
        if header is None:
            return
        self._adopt(header, head)
        yield self.unparsed(Chunk([], [], []))  # a table without rows still has its header written
        above = header.title + header.row + b"\n"
        blocks = skip(blocks, len(above))
        splitter = self._dialect.splitter(1 + above.count(b"\n"))
        if self._dialect.quoting == "auto":
            warn = self.decoding.warn
            blocks = self._dialect.settle_quoting(blocks, splitter, self.max_bytes, warn)
        yield from self.split(blocks, splitter)

    def without_blanks(self, lines: list[int], raw: list[bytes]) -> tuple[list[int], list[bytes]]:
        lines, raw = super().without_blanks(lines, raw)
        if self._may_warn_of_escapes:
            self._check_for_escapes(lines, raw)
        kept = [at for at, row in enumerate(raw) if self._has_data(row)]
        return [lines[at] for at in kept], [raw[at] for at in kept]

    def parse(self, chunk: Chunk) -> tuple[Batch, Objects]:
        rows = [self._row(record, self._fields) for record in chunk.records]
        options = self.parser.options
        nulls = {path: _NULLS for path in (options.id_field, options.time_field) if path}
        marks = [*nulls.items(), *((path, _NO_TEXT) for path, _ in options.content_fields)]
        scope = options.scope_field
        for row in rows:
            if isinstance(row, dict):
                for path, null_marks in marks:
                    if (cell := row.get(path)) and cell.strip() in null_marks:
                        row[path] = ""
                if scope and scope in row:
                    row[scope] = scope_in_cell(row[scope])
        return self.parser.parse_objects(rows, lambda at: self.place(chunk.lines[at])), ()

    def whole(self, batch: FileBatch, position: int) -> Object:
        row = self._row(batch.chunk.records[position], self._fields)
        return row if isinstance(row, dict) else {}

    def as_json(self, batch: FileBatch, positions: Sequence[int]) -> list[bytes]:
        batch.refuse_garbled(positions)
        rows = (self._row(batch.chunk.records[at], self._names) for at in positions)
        return [encode_object({**self.added, **row}) for row in rows if isinstance(row, dict)]

    def tagged(self, batch: FileBatch, verdicts: Sequence[Verdict]) -> bytes:
        raw, options = batch.chunk.raw, self.parser.options
        return b"\n".join(
            self._extended(raw[at], self._added_cells + _verdict_cells(verdict, options))
            for at, verdict in zip(batch.parsed.positions, verdicts, strict=True)
        )

    def untouched(self, batch: FileBatch, positions: Sequence[int]) -> list[bytes]:
        rows = super().untouched(batch, positions)
        return (
            [self._extended(row, self._added_cells) for row in rows] if self._added_cells else rows
        )

    def _adopt(self, header: Header, head: bytes) -> None:
        separator, quoting = header.separator, self._quoting
        if quoting in ("auto", "backslash"):
            quoting = "auto" if separator == "\t" else "csv"
        raw_separator = declared_separator(head) or separator.encode()
        dialect = Dialect(separator, raw_separator, quoting, self._quoting == "backslash")
        try:
            cells = dialect.cells(decode_text(self.decoding.repair([header.title, header.row])[1]))
        except DocumentError as error:
            raise UnreadableError(f"the header row is bad: {error.cause}") from None
        dialect = replace(dialect, width=len(cells))
        rows = head[len(header.title + header.row) + 1 :]
        if self._quoting == "auto" and dialect.shows_escapes(rows):
            dialect, self._may_warn_of_escapes = replace(dialect, has_escapes=True), False
        self._dialect = dialect
        self._names = [name.strip() for name in cells]
        self._fields = _as_named(self._names, self.parser.options.field_paths)
        self._punctuation = b'" \r' + raw_separator
        self._header_letters = header.row.translate(None, self._punctuation).lower()
        added = {name: value for name, value in self.added.items() if name not in self._names}
        self._added_cells = [value or "" for value in added.values()]
        is_tagged = self.parser.options.mode == "tag"
        self._earlier_verdict = {
            at for at, name in enumerate(self._names) if is_tagged and name in _VERDICT_COLUMNS
        }
        # Excel takes a file for UTF-8 only if it has the mark.
        title = (codecs.BOM_UTF8 if self.decoding.has_mark else b"") + header.title
        format = "tsv" if separator == "\t" else "csv"
        name = f"a table of {separator.join([*self._names, *added]).lower()!r}"
        row = self._extended(header.row, list(added)) if added else header.row
        self.filter_form = Form(format, name, title + row + b"\n")
        columns = [f"dedup_{member}" for member in verdict_members(self.parser.options)]
        row = self._extended(header.row, [*added, *columns])
        self.tag_form = Form(format, name, title + row + b"\n")

    def _check_for_escapes(self, lines: list[int], raw: list[bytes]) -> None:
        for line, row in zip(lines, raw, strict=True):
            if self._dialect.may_have_escapes(row):
                self._may_warn_of_escapes = False
                self.decoding.warn(
                    f"line {line} has a backslash that may be an escape, as Spark and PostgreSQL "
                    "write them; if so give --quoting backslash, and if not --quoting csv or none"
                )
                return

    def _has_data(self, row: bytes) -> bool:
        """False for an empty row, and for the header again."""
        letters = row.translate(None, self._punctuation)
        is_header_sized = len(letters) == len(self._header_letters)
        if letters and not (is_header_sized and letters.lower() == self._header_letters):
            return True
        try:
            cells = self._dialect.cells(decode_text(self.decoding.repair([row])[0]))
        except DocumentError:
            return True
        found, names = [cell.strip() for cell in cells], self._names
        if len(names) > 1:  # in a single column, "Text" may be a text
            found, names = list(map(str.lower, found)), list(map(str.lower, names))
        return any(cells) and found != names

    def _row(self, record: bytes, names: list[str]) -> Object | DocumentError:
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
        return dict(zip(names, cells, strict=False))

    def _extended(self, raw: bytes, added: Sequence[str]) -> bytes:
        """The row at the header's width, with the `added` cells in place of an earlier verdict."""
        dialect, row = self._dialect, raw.rstrip(b"\r")
        separator = dialect.raw_separator
        count = row.count(separator) + 1
        if b'"' in row or dialect.has_escapes:
            count = len(dialect.cells(dialect.any_text(row)))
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
        dialect = self._dialect
        if dialect.quoting == "none":
            return re.sub(f"[\r\n{re.escape(dialect.separator)}]", " ", cell)
        if dialect.has_escapes and dialect.separator == "\t":
            return cell.translate(_ESCAPES)
        if dialect.has_escapes and ('"' in cell or "\\" in cell):
            return '"' + cell.replace("\\", "\\\\").replace('"', '\\"') + '"'
        return _quoted(cell, dialect.separator)


def _as_named(columns: list[str], paths: list[str]) -> list[str]:
    """The columns, in the letter case in which the options name them. An exact match is first."""
    renamed = list(columns)
    for path in paths:
        for name in path, path.partition(".")[0]:
            alike = [at for at, each in enumerate(columns) if each.casefold() == name.casefold()]
            matches = [at for at in alike if columns[at] == name] or alike
            if len(matches) > 1:
                raise UnreadableError(f"more than one column is named {name!r}")
            if matches:
                renamed[matches[0]] = name
                break
    return renamed


def verdict_members(options: Options) -> Sequence[str]:
    """Those that get a column, in a table or in Parquet."""
    members = [*_MEMBERS, *["contained"] * bool(options.contained), *["change"] * options.upsert]
    return members if options.require == () else [*members, "similar_to", "difference"]


def feed_header(format: str, options: Options) -> bytes:
    return _FEED_SEPARATORS[format].join(["id", *verdict_members(options)]).encode() + b"\n"


def feed_row(format: str, options: Options, document_id: str, verdict: Verdict) -> bytes:
    cells = [_no_formula(document_id), *_verdict_cells(verdict, options)]
    return _FEED_SEPARATORS[format].join(map(_quoted, cells)).encode()


def _verdict_cells(verdict: Verdict, options: Options) -> list[str]:
    original = _no_formula(verdict.duplicate_of or "")
    cells = [verdict.status, original, str(verdict.similarity or ""), verdict.cluster or ""]
    if options.contained:
        cells.append(str(verdict.contained or ""))
    if options.upsert:
        cells.append(verdict.change or "")
    if options.require != ():
        cells += _no_formula(verdict.similar_to or ""), verdict.difference or ""
    return cells


def _no_formula(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell


def _quoted(cell: str, separator: str = ",") -> str:
    needs_quotes = separator in cell or _NEEDS_QUOTES.search(cell)
    return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell
