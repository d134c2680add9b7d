"""Tells an input's format from its first bytes and its name."""

import json
import re
from collections.abc import Collection

from stream_dedup.errors import UnreadableError
from stream_dedup.features.charset import starts_page
from stream_dedup.files.formats._split import JsonSplitter
from stream_dedup.files.formats.table import SEPARATOR_LINE, SEPARATORS, find_header

MARKDOWN_SUFFIXES = (".md", ".markdown")
DOCUMENT_SUFFIXES = {
    **dict.fromkeys([".txt", *MARKDOWN_SUFFIXES], "text"),
    **dict.fromkeys([".html", ".htm", ".xhtml"], "html"),
}
SHARD_SUFFIXES = {
    **dict.fromkeys([".jsonl", ".ndjson", ".jl", ".jsonlines", ".json"], "jsonl"),
    **dict.fromkeys([".warc", ".wet", ".wacz"], "warc"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], "arrow"),
    ".csv": "csv",
    ".tsv": "tsv",
}
FOREIGN_DATA = (".avro", ".db", ".ods", ".orc", ".sqlite", ".xls", ".xlsx", ".mbox", ".eml")
FOREIGN_SUFFIXES = (
    *FOREIGN_DATA,
    *(".xml", ".7z", ".br", ".lz4", ".rar", ".snappy", ".tar", ".tgz", ".zip"),
)
ANY_BINARY = "application/octet-stream"
CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x1a]")

_JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*\Z|\s*[\[{]\s*\Z')
_SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    "arrow": rb"ARROW1\0|\xff\xff\xff\xff..\0\0",
    "wacz": rb"PK\x03\x04.{26}(archive/|indexes/|pages/|datapackage)",
    "warc": rb"\s*WARC/[01]\.",
}
_FOREIGN_TEXTS = {
    "a mailbox or an email": rb"From \S+ [^\n]*\n[\w-]+:|(From|Received|Return-Path): ",
    "XML, such as an RSS or Atom feed": rb"\s*<(\?xml|rss|feed|rdf:RDF)[\s>]",
}


def detect_unconverted(head: bytes, suffix: str) -> str | None:
    """The formats that are binary, or that name their own encodings."""
    for format, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return format
    if DOCUMENT_SUFFIXES.get(suffix) == "html" or (
        suffix != ".txt" and starts_page(head.decode(errors="replace"))
    ):
        return "html"
    return "wacz" if suffix == ".wacz" else None


def media_type(head: bytes) -> str | None:
    """What a binary file is, such as application/zip. None for a text."""
    if not (CONTROL_BYTE.search(head, 0, 1024) or head.startswith((b"%PDF-", b"{\\rtf"))):
        return None
    import chardet

    found = chardet.detect(head)
    may_be_utf16 = found["mime_type"] == ANY_BINARY and json.detect_encoding(head) != "utf-8"
    return None if found["encoding"] or may_be_utf16 else found["mime_type"]


def detect_text(head: bytes, suffix: str, content_fields: Collection[str]) -> str:
    """`head` is UTF-8, or at least agrees with ASCII."""
    if _JSON_START.match(head):
        return "jsonl" if _is_one_value_a_line(head) else "json"
    if suffix in (".csv", ".tsv") or SEPARATOR_LINE.match(head.decode(errors="replace")):
        return "csv"
    if suffix in MARKDOWN_SUFFIXES:
        return "text"
    for name, start in _FOREIGN_TEXTS.items():
        if suffix != ".txt" and re.match(start, head):
            raise unsupported(name)
    if SHARD_SUFFIXES.get(suffix) == "jsonl":
        return "json" if suffix == ".json" and head.lstrip().startswith(b"[") else "jsonl"
    lines = head.decode(errors="replace").lstrip().splitlines(keepends=True)[:1]
    header = find_header(lines, content_fields, SEPARATORS)
    if header and (header.separator == "\t" or suffix != ".txt"):
        return "csv"
    return "text" if suffix == ".txt" else "jsonl"


def _is_one_value_a_line(head: bytes) -> bool:
    first, _, rest = head.lstrip().partition(b"\n")
    if first.startswith(b"["):
        return False
    _, values = JsonSplitter().feed(first)
    if values:
        return not first[len(values[0]) :].lstrip().startswith((b"{", b","))
    # The first record goes on, or is broken. Only in JSON Lines is the next line a new object.
    return rest.lstrip(b"\r\n").startswith(b"{") or not (rest or first.rstrip().endswith(b"{"))


def unsupported(name: str) -> UnreadableError:
    return UnreadableError(
        f"this is {name}, which is not supported; unpack it, or convert it to JSON Lines or CSV"
    )
