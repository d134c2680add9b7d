"""Tells an input's format from its first bytes and its name."""

import re
from collections.abc import Collection

from stream_dedup.features.charset import looks_like_html
from stream_dedup.files.errors import UnreadableError
from stream_dedup.files.formats._split import JsonSplitter
from stream_dedup.files.formats.table_header import SEPARATORS, find_header

DOCUMENT_SUFFIXES = {".txt": "text", ".html": "html", ".htm": "html", ".xhtml": "html"}

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*\Z|\s*[\[{]\s*\Z')
_UNSUPPORTED = (
    (rb"PAR1[\x00-\x1f]", "a Parquet file"),
    (rb"ARROW1\0|\xff\xff\xff\xff..\0\0", "an Arrow file"),
    (rb"ORC[\x00-\x1f]", "an ORC file"),
    (rb"Obj\x01", "an Avro file"),
    (rb"PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/|mimetype)", "an office document"),
    (rb"PK\x03\x04|PK\x05\x06", "a ZIP archive"),
    (rb"\xd0\xcf\x11\xe0", "an Excel or Word document"),
    (rb".{257}ustar[\0 ]", "a tar archive"),
    (rb"7z\xbc\xaf", "a 7-Zip archive"),
    (rb"Rar!\x1a", "a RAR archive"),
    (rb"\x04\x22\x4d\x18", "LZ4 data"),
    (rb"\xff\x06\0\0sNaPpY", "Snappy data"),
    (rb"SQLite format 3\0", "an SQLite database"),
    (rb"%PDF-", "a PDF document"),
    (rb"\{\\rtf", "an RTF document"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "an image"),
    (rb"filedesc://", "an ARC file"),
)


def refuse_unsupported(head: bytes) -> None:
    for pattern, name in _UNSUPPORTED:
        if re.match(pattern, head, re.DOTALL):
            raise _unsupported(name)


def detect_unconverted(head: bytes, suffix: str) -> str | None:
    """The formats that name their own encodings."""
    if re.match(rb"\s*WARC/[01]\.", head):
        return "warc"
    if DOCUMENT_SUFFIXES.get(suffix) == "html" or (suffix != ".txt" and looks_like_html(head)):
        return "html"
    return None


def detect_text(head: bytes, suffix: str, content_fields: Collection[str]) -> str:
    """`head` is UTF-8, or at least agrees with ASCII."""
    if _JSON_START.match(head):
        return "jsonl" if _is_one_value_a_line(head) else "json"
    if head.lstrip().startswith(b"<?xml"):
        raise _unsupported("XML")
    if suffix in _JSON_SUFFIXES:
        return "json" if suffix == ".json" and head.lstrip().startswith(b"[") else "jsonl"
    if suffix in (".csv", ".tsv"):
        return "csv"
    header = find_header(head.lstrip().partition(b"\n")[0], content_fields, SEPARATORS)
    if header and header.separator in ("\t" if suffix == ".txt" else SEPARATORS):
        return "csv"
    if suffix == ".txt":
        return "text"
    return "jsonl"


def _is_one_value_a_line(head: bytes) -> bool:
    first, _, rest = head.lstrip().partition(b"\n")
    if first.startswith(b"["):
        return False
    splitter = JsonSplitter()
    _, values = splitter.feed(first)
    if values:
        return not first[len(values[0]) :].lstrip().startswith((b"{", b","))
    # The first record goes on, or is broken. Only in JSON Lines is the next line a new object.
    return rest.lstrip(b"\r\n").startswith(b"{") or not (rest or first.rstrip().endswith(b"{"))


def _unsupported(name: str) -> UnreadableError:
    return UnreadableError(
        f"this is {name}, which is not supported; unpack it, or convert it to JSON Lines or CSV"
    )
