"""Where the rows and cells of a table end, which depends on whether a quote is special.

In CSV, and in TSV from a spreadsheet, a cell that starts with a quote runs to the closing one. In
TSV from a database or a script a quote is text. A tab-separated file does not say which it is.
"""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Literal

from stream_dedup.errors import DocumentError
from stream_dedup.files.blocks import Blocks
from stream_dedup.files.formats._split import RowSplitter
from stream_dedup.files.formats.table_header import split_cells

Quoting = Literal["auto", "csv", "none"]

# Whole lines of TSV on which every quoted cell is closed.
_CLOSED_LINES = re.compile(
    rb'(?:(?:(?: *+"(?:[^"\n]++|"")*+"|(?! *+"))[^\t\n]*+(?:\t|(?=\n)))*?\n)*+'
)


@dataclass(frozen=True)
class Dialect:
    separator: str
    quoting: Quoting  # "auto" only with tabs
    width: int  # the number of columns

    def cells(self, row: str) -> list[str]:
        """Raises DocumentError."""
        if self.quoting == "none":
            return row.removesuffix("\r").split(self.separator)
        may_be_unquoted = self.quoting == "auto" and '"' in row and "\n" not in row
        try:
            cells = split_cells(row, self.separator, strict=True)
        except csv.Error as error:
            if may_be_unquoted:
                return row.removesuffix("\r").split("\t")
            # Text after a closing quote is common and harmless, unless it swallowed other rows.
            if "expected after" in str(error) and "\n" not in row and "\r" not in row.rstrip():
                return split_cells(row, self.separator)
            advice = "; --quoting none reads quotes as text" if '"' in row else ""
            raise DocumentError(
                f"a quote is not closed, or a line break is not quoted{advice}"
            ) from None
        if may_be_unquoted and len(cells) < self.width == row.count("\t") + 1:
            return row.removesuffix("\r").split("\t")
        return cells

    def spelled_cells(self, row: bytes, count: int) -> list[bytes]:
        """The bytes of each of the `count` cells that `cells` found, quotes and all."""
        separator = self.separator.encode()
        if len(plain := row.split(separator)) == count:
            return plain
        cell = rb'((?: *"(?:[^"]++|"")*+")?[^%b]*)[%b]' % (separator, separator)
        return re.findall(cell, row + separator)

    def settle_quoting(
        self, blocks: Blocks, splitter: RowSplitter, limit: int, warn: Callable[[str], None]
    ) -> Blocks:
        """Passes blocks on, and tells their splitter if the first quote left open is mere text."""
        held = b""
        for block in blocks:
            held += block
            closed = _CLOSED_LINES.match(held) if b'"' in held else None
            end = closed.end() if closed else held.rfind(b"\n") + 1
            yield held[:end]
            held = held[end:]
            if b"\n" in held or len(held) > limit:
                break
        if b"\n" in held:
            probe = RowSplitter("\t", 1)
            _, rows = probe.feed(held)
            while not rows and len(held) <= limit and (more := next(blocks, None)) is not None:
                _, rows = probe.feed(more)
                held += more
            splitter.has_quotes = self._is_one_row(rows[0] if rows else held, limit, warn)
        yield from chain([held], blocks)

    def _is_one_row(self, lines: bytes, limit: int, warn: Callable[[str], None]) -> bool:
        """Whether these lines, from an opening quote to the closing one, are a single row."""
        first, *rest = (line for line in lines.split(b"\n") if line.strip())
        # Indented text in a quoted cell has tabs too, but at the start of its lines.
        full = [line.count(b"\t") == self.width - 1 and line[:1] != b"\t" for line in rest]
        are_rows = first.count(b"\t") == self.width - 1 and 2 * sum(full) > len(full)
        if len(lines) > limit:
            return not are_rows
        try:
            if len(split_cells(lines.decode("latin-1"), "\t", strict=True)) > self.width:
                return False
        except csv.Error:
            return False
        if not are_rows:
            return True
        # A doubled quote speaks for CSV, and with one column any line at all looks like a row.
        is_one_row = b'""' in lines or self.width == 1
        warn(
            "a cell that starts with a quote may span lines or not, so quotes are read as "
            + ("in CSV; --quoting none" if is_one_row else "text; --quoting csv")
            + " does otherwise"
        )
        return is_one_row
