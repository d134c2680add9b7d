"""Notices a misspelled field, which would let every record pass as empty."""

import json
import re
from collections.abc import Callable, Iterable, Iterator

from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.reader import FileBatch, Reader
from stream_dedup.files.shape_check import ShapeCheck
from stream_dedup.records.decoding import Object
from stream_dedup.records.fields import excerpt, has_field, suggestion
from stream_dedup.records.options import Options

_RECORDS_CHECKED = 1000
_MOST_HELD_BYTES = 2**25
_MOST_REMEMBERED = 1000
_MOST_LISTED = 30
_PROSE = re.compile(r"\S \S+ \S|[^\0-\x7f]{8}")  # three words, or a run in a script without spaces


class FieldCheck:
    """Fails if none of an input's first thousand records has the text. Warns of other fields.

    One of several inputs that is shorter than that gets a warning, since its few records may well
    be without text. The run still fails if no input has any.

    With --upsert a record without text is a deletion, so an input may consist of those. But a
    misspelled field would delete everything, so it is still refused if any other field has prose.

    With `may_wait`, batches are held back until it is known, so that a failure writes nothing.
    """

    def __init__(self, warn: Callable[[str], None], *, may_wait: bool) -> None:
        self._warn = warn
        self._may_wait = may_wait
        self._has_text = False  # in any input so far
        self._without_text: list[str] = []  # a message for each input, until one has text
        self._warned_of: set[str] = set()

    def checked(self, batches: Iterable[FileBatch]) -> Iterator[FileBatch]:
        survey: _InputFields | None = None
        held: list[FileBatch] = []
        held_bytes, shapes = 0, ShapeCheck(self._warn)
        for batch in batches:
            shapes.look_at(batch)
            if survey is None or survey.reader is not batch.reader:
                if survey and not survey.is_complete:
                    self._conclude(survey)
                survey, held_bytes = _InputFields(batch.reader), held_bytes if held else 0
            held.append(batch)
            if not survey.is_complete:
                survey.look_at(batch)
                if survey.is_complete:
                    self._conclude(survey)
                elif not survey.has_text and self._waits(survey, batch):
                    held_bytes += batch.chunk.size
                    if held_bytes <= _MOST_HELD_BYTES:
                        continue
            yield from held
            held.clear()
        if survey and not survey.is_complete:
            self._conclude(survey)
        shapes.finish_input()
        if self._without_text:
            raise InputError(self._without_text[0])
        yield from held

    def _waits(self, survey: "_InputFields", batch: FileBatch) -> bool:
        if survey.reader.parser.options.upsert:  # even on a stream, where a deletion lasts at once
            return not survey.may_be_deletions
        return self._may_wait and not batch.parsed.rejected

    def _conclude(self, survey: "_InputFields") -> None:
        if survey.has_text:
            self._has_text = True
            for path, message in survey.absent().items():
                # Records need no id, so the default's absence is news only if it looks like a slip.
                is_news = path != Options.id_field or suggestion(path, survey.seen)
                if is_news and path not in self._warned_of:
                    self._warned_of.add(path)
                    self._warn(message)
        elif survey.may_be_deletions:
            pass
        elif survey.count == _RECORDS_CHECKED or survey.reader.parser.options.upsert:
            raise InputError(survey.no_text())
        elif survey.count:
            self._without_text.append(survey.no_text())
        while self._has_text and self._without_text:
            self._warn(self._without_text.pop(0))


class _InputFields:
    """The fields in the first records of one input."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.seen: dict[str, None] = {}
        self.count = 0
        self.is_complete = False
        options = reader.parser.options
        self.may_be_deletions = options.upsert
        self._text_paths = [path for path, _ in options.content_fields]
        self._wanted = [*self._text_paths, options.id_field]

    @property
    def has_text(self) -> bool:
        return any(path in self.seen for path in self._text_paths)

    def look_at(self, batch: FileBatch) -> None:
        awaited = set(self._wanted) - {Options.id_field}
        for position in range(len(batch.chunk.lines)):
            if record := self.reader.parser.row(self.reader.whole(batch, position)):
                for path in self.reader.parser.paths_in(record):
                    if len(self.seen) < _MOST_REMEMBERED or path in self._wanted:
                        self.seen[path] = None
                self.seen |= {path: None for path in self._wanted if has_field(record, path)}
                self.count += 1
                self.may_be_deletions = self.may_be_deletions and not self._has_prose(record)
                if self.seen.keys() >= awaited or self.count == _RECORDS_CHECKED:
                    self.is_complete = True
                    return

    def _has_prose(self, record: Object) -> bool:
        named = self.reader.parser.options.field_paths
        others = [value for key, value in record.items() if key not in named]
        spelled = json.dumps(others, ensure_ascii=False, separators=(",", ":"), default=str)
        return bool(_PROSE.search(spelled))

    def absent(self) -> dict[str, str]:
        """A message for each field that the options name and no record had."""
        records = "its one record" if self.count == 1 else f"the first {self.count:,} records"
        source = self.reader.source
        return {
            path: f"{source}: no field {path!r} in {records}{suggestion(path, self.seen)}"
            for path in self._wanted
            if path not in self.seen
        }

    def no_text(self) -> str:
        listed = [excerpt(path) for path in list(self.seen)[:_MOST_LISTED]]
        return (
            f"{next(iter(self.absent().values()))} (Fields seen: {', '.join(listed)}"
            f"{', ...' if len(self.seen) > _MOST_LISTED else ''}. "
            "Name one with --text-field, --html-field or --features-field"
            f"{', or a list of records with --records' if self.count == 1 else ''}.)"
        )
