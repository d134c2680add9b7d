"""Warns of inputs that can be read, but probably not as the user meant."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from stream_dedup.errors import DocumentError
from stream_dedup.files.formats.json_records import JsonLinesReader
from stream_dedup.files.formats.reader import FileBatch
from stream_dedup.records.fields import lookup

_LARGE_SHARE = 0.25
_RECORDS_TO_JUDGE_EARLY = 1000  # a stream may never end


class ShapeCheck:
    """Sees every batch in order. Each kind of warning is given once in a run."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._warned: set[str] = set()
        self._first: FileBatch | None = None  # of the current input
        self._records = self._without_text = 0

    def look_at(self, batch: FileBatch) -> None:
        if not batch.parsed.ids:
            return
        if not (self._first and self._first.reader is batch.reader):
            self.finish_input()
            self._first = batch
        self._records += len(batch.parsed.ids)
        self._without_text += batch.parsed.without_text
        if self._records >= _RECORDS_TO_JUDGE_EARLY:
            self._check_share(self._first)

    def finish_input(self) -> None:
        if first := self._first:
            self._check_share(first)
            if self._records == 1 and (path := next(_lists_of_texts(first), None)):
                self._once(
                    "list",
                    first,
                    f"it is one record, so all of {path!r} is compared as one text; "
                    f"--records {path} makes a record of each element",
                )
        self._first, self._records, self._without_text = None, 0, 0

    def _check_share(self, batch: FileBatch) -> None:
        """Under --upsert such records are deletions. If none has text, FieldCheck reports it."""
        options, count = batch.reader.parser.options, self._without_text
        if not options.upsert and max(2, _LARGE_SHARE * self._records) <= count < self._records:
            self._once(
                "share",
                batch,
                f"{count:,} of {self._records:,} records lack the field "
                f"{options.content_fields[0][0]!r}, and pass as empty. If they belong to the "
                "records beside them, as the action lines of an Elasticsearch bulk file do, "
                "filtering breaks the pairs",
            )

    def _once(self, kind: str, batch: FileBatch, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self._warn(f"{batch.reader.source}: {message}")


def _lists_of_texts(batch: FileBatch) -> Iterator[str]:
    """The paths of the lists of objects that the first record's text fields lead through."""
    if not isinstance(batch.reader, JsonLinesReader):
        return
    record = batch.reader.whole(batch, batch.parsed.positions[0])
    for path, _ in batch.reader.parser.options.content_fields:
        keys = path.split(".")
        for end in range(1, len(keys)):
            with suppress(DocumentError):
                found = lookup(record, prefix := ".".join(keys[:end]))
                if isinstance(found, list) and len(found) > 1 and not keys[end][-1:].isdigit():
                    yield prefix
