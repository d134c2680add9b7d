"""An argument of `compare` to a document."""

import os
import re
from collections.abc import Callable

from stream_dedup.errors import SettingsError
from stream_dedup.features.document import Document
from stream_dedup.files.compression import plain_suffix
from stream_dedup.files.errors import InputError
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.sources import STDIN
from stream_dedup.records.options import Options

_LIKE_A_PATH = re.compile(r"[^\s/]*/\S*|\S+\.\w{1,5}|.*\.(txt|html?|md|jsonl?)", re.ASCII)
_NOT_PLAIN_TEXT = re.compile(r"\.(x?html?|jsonl?|ndjson|[ct]sv|warc|wet)")


def is_file(argument: str) -> bool:
    """Raises rather than compare the name of a file that was mistyped."""
    # Unlike Path.exists, this is simply false for a text that is too long to be a name.
    if argument == STDIN or os.path.lexists(argument):
        return True
    if len(argument) < 256 and _LIKE_A_PATH.fullmatch(argument):
        raise InputError(f"{argument}: no such file; to compare it as a text, add --literal")
    return False


def read_document(
    path: str, options: Options, *, format: str, encoding: str | None, warn: Callable[[str], None]
) -> Document:
    """A file is one text, unless its name or the options say that it is a page or a record."""
    if os.path.isdir(path):  # noqa: PTH112
        raise SettingsError(f"{path} is a folder; name a file in it, or add --literal for a text")
    if format == "auto":
        names_fields = options.text_field or options.html_field or options.features_field
        suffix = plain_suffix(path)
        is_structured = _NOT_PLAIN_TEXT.fullmatch(suffix) if suffix else names_fields
        format = "auto" if is_structured else "text"
    documents: list[Document] = []
    for batch in Inputs([path], options, format=format, encoding=encoding, warn=warn).batches():
        for position, cause in batch.parsed.rejected:
            raise InputError(f"{batch.reader.place(batch.chunk.lines[position])}: {cause}")
        documents += batch.parsed.documents
        if len(documents) > 1:
            raise InputError(f"{path} has several records; `stream-dedup tune` compares those")
    return documents[0] if documents else None
