"""Refuses, or warns of, inputs that can be read, but probably not as the user meant."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress

from stream_dedup.errors import DocumentError
from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.json_records import JsonLinesReader
from stream_dedup.files.formats.reader import FileBatch
from stream_dedup.records.decoding import Object
from stream_dedup.records.fields import lookup

_BULK_ACTIONS = ["index"], ["create"], ["update"]
_LARGE_SHARE = 0.25
_RECORDS_TO_JUDGE_EARLY = 1000  # a stream may never end


class ShapeCheck:
    """Sees every batch in order. Each kind of warning is given once in a run."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._warned: set[str] = set()
        self._first: FileBatch | None = None  # of the current input
        self._first_record: Object = {}  # only JSON has one
        self._records = self._without_text = 0

    def look_at(self, batch: FileBatch) -> None:
        if not batch.parsed.ids:
            return
        if not (self._first and self._first.reader is batch.reader):
            self.finish_input()
            self._first, self._first_record = batch, {}
            if isinstance(batch.reader, JsonLinesReader):
                self._first_record = batch.reader.whole(batch, batch.parsed.positions[0])
            _refuse_bulk_file(batch, self._first_record)
        self._records += len(batch.parsed.ids)
        self._without_text += batch.parsed.without_text
        if self._records >= _RECORDS_TO_JUDGE_EARLY:
            self._check_share(self._first)

    def finish_input(self) -> None:
        if first := self._first:
            self._check_share(first)
            if self._records == 1:
                self._check_only_record(first, self._first_record)
        self._first, self._records, self._without_text = None, 0, 0

    def _check_only_record(self, batch: FileBatch, record: Object) -> None:
        _refuse_columns(batch, record)
        if path := next(_lists_of_texts(batch, record), None):
            self._once(
                "list",
                batch,
                f"it is one record, so all of {path!r} is compared as one text; "
                f"--records {path} makes a record of each element",
            )

    def _check_share(self, batch: FileBatch) -> None:
        """Under --upsert such records are deletions. If none has text, FieldCheck reports it."""
        options, count = batch.reader.parser.options, self._without_text
        if not options.upsert and max(2, _LARGE_SHARE * self._records) <= count < self._records:
            self._once(
                "share",
                batch,
                f"{count:,} of {self._records:,} records lack the field "
                f"{options.content_fields[0][0]!r}, and pass as empty",
            )

    def _once(self, kind: str, batch: FileBatch, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self._warn(f"{batch.reader.source}: {message}")


def _refuse_bulk_file(batch: FileBatch, record: Object) -> None:
    """A dropped document would leave its action to the next, and a tag would spoil an action."""
    is_action = list(record) in _BULK_ACTIONS and all(isinstance(v, dict) for v in record.values())
    if is_action and batch.parsed.without_text and batch.reader.parser.options.mode != "feed":
        raise InputError(
            f"{batch.reader.source}: this is an Elasticsearch bulk file, whose pairs of lines "
            "would be broken; remove the action lines first, or give --mode feed"
        )


def _refuse_columns(batch: FileBatch, outline: Object) -> None:
    text_fields = batch.reader.parser.options.content_fields
    is_lists = len(outline) > 1 and all(isinstance(each, list) for each in outline.values())
    if not (is_lists and any(path in outline for path, _ in text_fields)):
        return
    # An outline's long lists are cut short.
    raw = batch.chunk.records[batch.parsed.positions[0]]
    columns = json.loads(raw.decode(errors="replace"), parse_int=str, strict=False)
    lengths = set(map(len, columns.values()))
    if len(lengths) == 1 and min(lengths) > 1:
        raise InputError(
            f"{batch.reader.source}: it is one object of equally long lists, like a table's "
            'columns; write an object for each row, as pandas does with orient="records", or if '
            "it is one record, give it an id"
        )


def _lists_of_texts(batch: FileBatch, record: Object) -> Iterator[str]:
    """The paths of the lists of objects that the first record's text fields lead through."""
    for path, _ in batch.reader.parser.options.content_fields:
        keys = path.split(".")
        for end in range(1, len(keys)):
            with suppress(DocumentError):
                found = lookup(record, prefix := ".".join(keys[:end]))
                if isinstance(found, list) and len(found) > 1 and not keys[end][-1:].isdigit():
                    yield prefix
