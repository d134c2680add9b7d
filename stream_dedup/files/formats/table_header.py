"""Finds the header row of a CSV or TSV file, and with it the separator."""

import csv
import re
from collections.abc import Collection
from dataclasses import dataclass

from stream_dedup.features.charset import FALLBACK

SEPARATORS = ",\t;|"
_MOST_TITLE_LINES = 20

csv.field_size_limit(2**31 - 1)  # rows have a limit of their own


@dataclass(frozen=True)
class Header:
    separator: str
    title: bytes  # the lines above the header row
    row: bytes  # without its line feed


def split_cells(row: str, separator: str, *, strict: bool = False) -> list[str]:
    return next(csv.reader([row], delimiter=separator, skipinitialspace=True, strict=strict), [])


def find_header(head: bytes, wanted: Collection[str], separators: str) -> Header | None:
    """The first row that has a wanted column, in any letter case, under nothing but a title."""
    names = {name.casefold() for name in wanted}
    rows = _rows(head)
    for at, (title, row) in enumerate(rows):
        for separator in _likeliest_first(row, separators):
            cells = _filled_cells(row, separator)
            if names & cells and all(
                len(_filled_cells(above, separator)) < max(2, len(cells)) for _, above in rows[:at]
            ):
                return Header(separator, title, row)
    return None


def first_row(head: bytes, separators: str) -> Header | None:
    for title, row in _rows(head):
        if row.strip() and not re.fullmatch(rb'"?sep=."?\s*', row):
            return Header(_likeliest_first(row, separators)[0], title, row)
    return None


def _rows(head: bytes) -> list[tuple[bytes, bytes]]:
    """The first rows, each with all that is above it. A column's name may hold a line break."""
    rows: list[tuple[bytes, bytes]] = []
    start = 0
    while start < len(head) and len(rows) < _MOST_TITLE_LINES:
        line = head[start:].partition(b"\n")[0]
        quoted = re.match(rb'(?:(?<![^,;|\t])"(?:[^"]|"")*+"|[^"\n])*+(?=\n|\Z)', head[start:])
        rows.append((head[:start], quoted[0] if quoted else line))
        start += len(rows[-1][1]) + 1
    return rows


def _likeliest_first(row: bytes, separators: str) -> list[str]:
    return sorted(separators, key=lambda separator: -len(_loose_cells(row, separator)))


def _filled_cells(row: bytes, separator: str) -> set[str]:
    return {cell.strip().casefold() for cell in _loose_cells(row, separator)} - {""}


def _loose_cells(row: bytes, separator: str) -> list[str]:
    try:
        text = row.decode()
    except UnicodeDecodeError:
        text = row.decode(FALLBACK, "replace")
    return split_cells(text.replace("\r", "").replace("\n", " "), separator)
