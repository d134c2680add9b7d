"""CSV and TSV with a header row. The `csv` module finds the cells, and rows keep their bytes."""

import codecs
import csv
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, product, repeat
from typing import Literal, NamedTuple

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError, InputError, UnreadableError
from stream_dedup.files.blocks import Blocks
from stream_dedup.files.formats.reader import (
    Chunk,
    FileBatch,
    Form,
    PendingBatch,
    Reader,
    encode_object,
    parse_columns,
)
from stream_dedup.records.decoding import Object, check_size, decode_text, too_large
from stream_dedup.records.options import Options

Quoting = Literal["auto", "csv", "none", "backslash"]

SEPARATORS = ",\t;|"
# Excel's way to name a separator. Saved again, the line may be quoted or padded with empty cells.
SEPARATOR_LINE = re.compile(r'"?sep=([^"\\\r\n])"?[ \t\r,;]*$', re.IGNORECASE | re.MULTILINE)

_MOST_TITLE_LINES = 20
_LONGEST_COLUMN_NAME = 200
_OVERSIZE_BYTES = 2**22  # by which a row may exceed the limit, and still be set aside
_NULLS = ("\\N", "NULL")
_NO_TEXT = (*_NULLS, "NA")  # as an id or a scope, NA may well be Namibia
_VERDICT_COLUMN = re.compile(f"dedup_({'|'.join(Verdict.__struct_fields__)})")
_BAD_BYTE = re.compile("[\udc80-\udcff]")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# Any separator, since a spreadsheet may split on another than ours.
_NEEDS_QUOTES = re.compile(rf'["\r\n{SEPARATORS}]|^ ')
_MEANINGS = dict(zip('ntrbfv0\\"\n\r\t,;|', '\n\t\r\b\f\v\0\\"\n\r\t,;|', strict=True))
_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t", '"': '\\"'})
# A line as a database dumps it. The escapes in a cell of JSON are the cell's own.
_DUMPED_LINE = re.compile(r'(?=.*\\[ntr])(?!.*\{")(?:[^\\]|\\[ntrbfvN0\\\n\t])*+')

csv.field_size_limit(2**31 - 1)  # rows have a limit of their own


class Header(NamedTuple):
    start: int  # its first line
    end: int
    separator: str
    names: list[str]


def _read_row(lines: list[str], at: int, separator: str, way: str) -> tuple[list[str], int]:
    """The cells of the row that starts at this line, and the line after it. Raises csv.Error.

    `way` is a Quoting, "bare backslash" for escapes without quotes, or "loose" to allow any quote.
    """
    if way == "none":
        return lines[at].rstrip("\r\n").split(separator), at + 1
    following, has_escapes = map(lines.__getitem__, range(at, len(lines))), "backslash" in way
    reader = csv.reader(
        map(_with_plain_escapes, following) if has_escapes else following,
        delimiter=separator,
        quoting=csv.QUOTE_NONE if way == "bare backslash" else csv.QUOTE_MINIMAL,
        escapechar="\\" if has_escapes else None,
        skipinitialspace=separator != " ",
        strict=way != "loose",
    )
    return next(reader), at + reader.line_num


def _with_plain_escapes(line: str) -> str:
    """`csv` takes the character after a backslash as it is, so \\n would be the letter."""
    return re.sub(r"(?s)\\(.)", lambda each: "\\" + _MEANINGS.get(each[1], each[0]), line)


def find_header(lines: list[str], wanted: Collection[str], separators: str) -> Header | None:
    """The first row that has a wanted column, in any letter case, under nothing but a title.

    With nothing wanted, it is the first row that is not empty.
    """
    names = {name.casefold() for path in wanted for name in (path, path.partition(".")[0])}
    declared = SEPARATOR_LINE.match(lines[0]) if lines else None
    separators, starts = declared[1] if declared else separators, range(bool(declared), len(lines))
    found, widest = [], dict.fromkeys(separators, 0)
    for at, separator in product(starts[:_MOST_TITLE_LINES], separators):
        with suppress(csv.Error):
            cells, end = _read_row(lines, at, separator, "csv")
            filled = {cell.strip().casefold() for cell in cells} - {""}
            if (names & filled if names else filled) and widest[separator] < max(2, len(filled)):
                found.append(Header(at, end, separator, [cell.strip() for cell in cells]))
            widest[separator] = max(widest[separator], len(filled))
    return min(found, key=lambda header: (header.start, -len(header.names)), default=None)


class TableReader(Reader):
    """The file's separator is one of `separators`, and the first if it has a single column."""

    separators = SEPARATORS
    quoting: Quoting = "auto"

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        wanted = [path for path, _ in self.parser.options.content_fields]
        raw: list[bytes] = []  # the lines that no row has taken yet
        lines: list[str] = []  # the same, as text
        count, rest, header = 0, b"", None
        for block in chain(blocks, [None]):
            *new, rest = (rest + (b"\n"[: len(rest)] if block is None else block)).split(b"\n")
            new = [line.removeprefix(codecs.BOM_UTF8) for line in new]  # of files joined by `cat`
            raw += new
            count += len(new)
            for line in self.decoding.repair(new):
                lines.append(line.decode(errors="surrogateescape") + "\n")
            if header is None:
                header = find_header(lines, wanted, self.separators)
                if header is None and (block is None or count > _MOST_TITLE_LINES):
                    header = find_header(lines, (), self.separators)
                if header:
                    self._adopt(header, raw)
                    del raw[: header.end], lines[: header.end]
            if header:  # a table without rows still has its header written
                yield self._take_rows(raw, lines, 1 + count - len(raw), block is None)
            if len(rest) + sum(map(len, raw)) > self.max_bytes + _OVERSIZE_BYTES:
                cause = f"{too_large(self.max_bytes)}, or a quote is not closed (--quoting)"
                raise InputError(f"{self.place(1 + count - len(raw))}: {cause}")
        if any(line.strip(f" \r\n{SEPARATORS}") for line in lines):
            raise UnreadableError(f"there is no header in the first {_MOST_TITLE_LINES} lines")

    def whole(self, batch: FileBatch, position: int) -> Object:
        return _as_object(self._fields, batch.chunk.records[position])

    def form(self, added: Object, *, is_tagged: bool) -> Form:
        extra = [name for name in added if name not in self._names]
        members = verdict_members(self.parser.options) if is_tagged else []
        *title, header = self._head
        columns = [*extra, *(f"dedup_{member}" for member in members)]
        # Excel takes a file for UTF-8 only if it has the mark.
        mark = codecs.BOM_UTF8 if self.decoding.has_mark else b""
        return Form(
            "tsv" if self._separator == "\t" else "csv",
            f"a table of {self._separator.join([*self._names, *extra]).lower()!r}",
            mark
            + b"\n".join([*title, self._extended(header, self._width, columns, is_tagged), b""]),
        )

    def as_json(self, batch: FileBatch, positions: Sequence[int], added: Object) -> list[bytes]:
        rows = (_as_object(self._names, batch.chunk.records[at]) for at in positions)
        return [encode_object(added | row) for row in rows]

    def rows(
        self, batch: FileBatch, positions: Sequence[int], added: Object, tags: Sequence[Verdict]
    ) -> list[bytes]:
        raw, cells = batch.chunk.raw, batch.chunk.records
        extra = [value or "" for name, value in added.items() if name not in self._names]
        if not (extra or tags):
            return [raw[at] for at in positions]
        members = verdict_members(self.parser.options)
        tails = (extra + verdict_cells(tag, members) for tag in tags) if tags else repeat(extra)
        return [
            self._extended(raw[at], len(cells[at]), tail, bool(tags))
            for at, tail in zip(positions, tails, strict=False)
        ]

    def _adopt(self, header: Header, raw: list[bytes]) -> None:
        separator, names = header.separator, header.names
        if _BAD_BYTE.search(separator.join(names)):
            raise UnreadableError("the header is not UTF-8; name its encoding with --encoding")
        self._separator, self._names, self._width = separator, names, len(names)
        self._fields = _as_named(names, self.parser.options.field_paths)
        self._comparable_names = _comparable(names)
        used = self.parser.options.columns_among(self._fields)
        self._places = {name.lower(): self._fields.index(name) for name in used}
        self._head = [*raw[: header.start], b"\n".join(raw[header.start : header.end])]
        self._old_tags = {at for at, name in enumerate(names) if _VERDICT_COLUMN.fullmatch(name)}
        self._ways = {
            "auto": ["csv", "backslash", "none"],
            "backslash": ["backslash", "bare backslash"] if separator == "\t" else ["backslash"],
        }.get(self.quoting, [self.quoting])

    def _take_rows(
        self, raw: list[bytes], lines: list[str], number: int, is_last: bool
    ) -> PendingBatch:
        """Removes the complete rows from the lines. Empty rows and repeated headers are dropped."""
        rows: list[list[str]] = []
        numbers, records, errors, at = [], [], {}, 0
        while at < len(lines) and (found := self._row(lines, at, is_last)):
            cells, end, cause = found
            record = b"\n".join(raw[at:end])
            if self.quoting == "auto" and self._separator == "\t":
                self._refuse_doubt(lines[at:end], cells, number + at)
            try:
                check_size(len(record), self.max_bytes)
                if not record.isascii():
                    decode_text("".join(lines[at:end]).encode(errors="surrogateescape"))
            except DocumentError as error:
                cause = error.cause
            if cause:
                errors[len(rows)], cells = cause, []
            if cause or (any(map(str.strip, cells)) and not self._is_header(cells, number + at)):
                numbers.append(number + at)
                records.append(record)
                rows.append(cells)
            at = end
        del raw[:at], lines[:at]
        parse = partial(
            parse_columns, self.parser, self.source, numbers, self._columns(rows), errors
        )
        return PendingBatch(self, Chunk(numbers, records, rows), parse)

    def _row(self, lines: list[str], at: int, is_last: bool) -> tuple[list[str], int, str] | None:
        """Its cells, its end, and the cause if it is bad. None if its end has yet to come.

        A row is read in the first of the table's ways in which it is well formed and fits.
        """
        first = None
        for way in self._ways:
            try:
                cells, end = _read_row(lines, at, self._separator, way)
            except csv.Error as error:
                if "end of data" in str(error) and not is_last:
                    return None
                continue
            # With commas, an odd quote is a cell that was cut off, and not a quote in the text.
            is_cut = (
                way == "none" != self.quoting
                and self._separator != "\t"
                and lines[at].count('"') % 2
            )
            if len(cells) <= self._width and not is_cut:
                return cells, end, ""
            if way == self._ways[0]:
                first = cells, end
        if first and not any(first[0][self._width :]):
            return *first, ""
        if first:
            cause = f"the row has {len(first[0])} cells and the header {self._width}"
            cause += f"; a cell with {self._separator!r} in it needs quotes"
            return *first, cause + ", or give --format tsv" * (self._width == 1)
        end = at + 1
        with suppress(csv.Error):
            _, end = _read_row(lines, at, self._separator, "loose")
        return [], end, "a quote is not closed, or a line break is not quoted; see --quoting"

    def _refuse_doubt(self, lines: list[str], cells: list[str], number: int) -> None:
        """A tab-separated file does not say whether its quotes and backslashes are text."""
        if "\\" in lines[0] and _DUMPED_LINE.fullmatch(lines[0]):
            raise InputError(
                f"{self.place(number)}: a backslash may be an escape, as PostgreSQL and MySQL "
                "write them; if so give --quoting backslash, and if not --quoting csv or none"
            )
        if len(lines) > 1 or 0 < len(cells) < self._width:
            # Indented text in a quoted cell has tabs too, but at the start of its lines.
            first, *rest = (line.lstrip("\t").count("\t") == self._width - 1 for line in lines)
            if first and (any(rest) or len(cells) < self._width):
                raise InputError(
                    f"{self.place(number)}: a quote may enclose tabs and line breaks, or be part "
                    "of the text; give --quoting csv for the first, or --quoting none"
                )

    def _is_header(self, cells: list[str], number: int) -> bool:
        """Whether it repeats the header, as in joined files.

        Raises InputError for one that moves a field, since later rows would give the wrong cells.
        """
        for at in self._places.values():
            if at < len(cells) and len(cells[at].strip()) > _LONGEST_COLUMN_NAME:
                return False
        row = _comparable(cells)
        for name, at in self._places.items():
            if name in row and row[at : at + 1] != [name]:
                names = set(filter(None, self._comparable_names))
                if len(names.intersection(row)) >= min(2, len(names)):
                    raise InputError(
                        f"{self.place(number)}: this row looks like a header, with {name!r} in "
                        "another place; remove any title above it, or give each table its own file"
                    )
        # Under a single name, "Text" may be a text.
        return row == self._comparable_names if len(row) > 1 else cells == self._names

    def _columns(self, rows: list[list[str]]) -> dict[str, list[str]]:
        """Those that the options name, with "" for what databases write for a null."""
        options = self.parser.options
        nulls: dict[str | None, Sequence[str]] = {
            options.id_field: _NULLS,
            options.time_field: _NULLS,
            options.rank_field: _NO_TEXT,
        }
        nulls |= {path: _NO_TEXT for path, _ in options.content_fields}
        columns = {}
        for name in options.columns_among(self._fields):
            at, marks = self._fields.index(name), nulls.get(name, ())
            cells = (row[at] if at < len(row) else "" for row in rows)
            columns[name] = ["" if cell.strip() in marks else cell for cell in cells]
        return columns

    def _extended(self, raw: bytes, count: int, added: Sequence[str], is_tagged: bool) -> bytes:
        """A row of `count` cells at the header's width, and `added`. A tag replaces an old one."""
        row, encoding = raw.rstrip(b"\r"), self.decoding.code_page or "utf-8"
        ending, separator = raw[len(row) :], self._separator.encode(encoding)
        row += separator * (self._width - count)
        replaced = self._old_tags if is_tagged else ()
        if replaced or count > self._width:
            cells = _spelled_cells(row, separator, max(count, self._width), self.quoting)
            row = separator.join(cells[at] for at in range(self._width) if at not in replaced)
        tail = self._separator.join(["", *map(self._spelled, added)])
        return row + tail.encode(encoding, "backslashreplace") + ending

    def _spelled(self, cell: str) -> str:
        if not cell:  # as most of a verdict's are
            return cell
        if self.quoting == "none":
            return re.sub(f"[\r\n{re.escape(self._separator)}]", " ", cell)
        if self.quoting == "backslash":
            cell = cell.translate(_ESCAPES)
            return f'"{cell}"' if self._separator in cell else cell
        return quoted(cell, self._separator)


def _comparable(cells: list[str]) -> list[str]:
    """Without case, spaces and padding, in which two exports of one header may differ."""
    row = [cell.strip().lower() for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def _as_object(names: list[str], cells: list[str]) -> Object:
    """Empty for a bad row, which has no cells."""
    return dict(zip(names, cells and cells + [""] * len(names), strict=False))


def _spelled_cells(row: bytes, separator: bytes, count: int, quoting: Quoting) -> list[bytes]:
    """The bytes of each of the `count` cells, quotes and all."""
    if len(plain := row.split(separator)) == count:
        return plain
    escape, end = rb"\\.|" if quoting == "backslash" else b"", re.escape(separator)
    cell = rb'((?: *"(?:%b[^"]|"")*+")?(?:%b(?!%b).)*+)%b' % (escape, escape, end, end)
    return re.findall(cell, row + separator, re.DOTALL)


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
    members = ["status", "duplicate_of", "similarity", "cluster"]
    members += ["contained"] * bool(options.contained) + ["change"] * options.upsert
    members += ["similar_to", "difference"] * (options.require != ())
    return members + ["replaces"] * bool(options.rank_field)


def verdict_cells(verdict: Verdict, members: Sequence[str]) -> list[str]:
    return [no_formula(str(value)) if (value := getattr(verdict, name)) else "" for name in members]


def no_formula(cell: str) -> str:
    return f"'{cell}" if _FORMULA.match(cell) else cell


def quoted(cell: str, separator: str = ",") -> str:
    needs_quotes = separator in cell or _NEEDS_QUOTES.search(cell)
    return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell
