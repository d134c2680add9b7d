"""Refuses an input that can be read, but not as it was meant: say, with a misspelled text field."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import groupby, product

from rapidfuzz.distance import OSA

from stream_dedup.errors import DocumentError, InputError
from stream_dedup.files.formats.reader import FileBatch, Reader
from stream_dedup.records.columns import excerpt, has_field, lookup, suggestion
from stream_dedup.records.decoding import Object
from stream_dedup.records.options import Options

_RECORDS_CHECKED = 1000
_MOST_HELD_BYTES = 2**25
_MOST_LISTED = 30
_DELETE = "delete._id"  # other streams have notices of deletion too, but without this member
_PROSE = re.compile(r"\S \S+ \S|[^\0-\x7f]{8}")  # three words, or a run in a script without spaces


def checked(
    batches: Iterable[FileBatch], warn: Callable[[str], None], *, may_wait: bool
) -> Iterator[FileBatch]:
    """Fails if none of an input's first thousand records has the text. Warns of other fields.

    A shorter input gets a warning, since its few records may well be without text, unless no input
    has any. With `may_wait`, batches are held back until it is known, so a failure writes nothing.
    """
    held: list[FileBatch] = []
    without_text: list[str] = []  # a message for each input
    has_text, warned = False, set[str]()
    for reader, own in groupby(batches, lambda batch: batch.reader):
        survey, room = _Survey(reader, warn, warned), _MOST_HELD_BYTES
        for batch in own:
            survey.look_at(batch)
            held.append(batch)
            # Even on a stream, a deletion must wait, since it would last at once.
            waits = survey.has_prose if survey.options.upsert else may_wait
            if survey.refusal or (waits and not survey.has_text and not batch.parsed.rejected):
                room -= batch.chunk.size
                if room >= 0 or survey.refusal:
                    continue
            yield from held
            held.clear()
        without_text += survey.conclude()
        has_text |= survey.has_text
        while has_text and without_text:
            warn(without_text.pop(0))
    if without_text:
        raise InputError(without_text[0])
    yield from held


class _Survey:
    """The fields in the first records of one input. Each kind of warning is given once in a run."""

    def __init__(self, reader: Reader, warn: Callable[[str], None], warned: set[str]) -> None:
        self.options = reader.parser.options
        self.has_text = self.has_prose = False
        self.refusal: str | None = None  # unless a second record comes
        self._reader, self._warn, self._warned = reader, warn, warned
        self._texts = [path for path, _ in self.options.content_fields]
        self._wanted = [
            *self._texts,
            *filter(None, [self.options.id_field, self.options.rank_field]),
        ]
        self._seen: dict[str, None] = {}
        self._count = self._parsed = self._lacking = 0
        self._is_complete = False

    def look_at(self, batch: FileBatch) -> None:
        reader, parsed = self._reader, batch.parsed
        if parsed.ids and not self._parsed:
            self._check_shape(reader.whole(batch, parsed.positions[0]))
        self._parsed += len(parsed.ids)
        self._lacking += parsed.without_text
        if self._parsed > 1:
            self.refusal = None
        for position in () if self._is_complete else range(len(batch.chunk.lines)):
            if record := reader.parser.row(reader.whole(batch, position)):
                self._note(record)
                awaited = set(self._wanted) - {Options.id_field} - self._seen.keys()
                if self._count == _RECORDS_CHECKED or not awaited:
                    self._is_complete = True
                    break
        if self._parsed >= _RECORDS_CHECKED:  # a stream may never end
            self.conclude()

    def conclude(self) -> list[str]:
        """Raises InputError, warns, or gives the message for a short input without text."""
        source, seen, upsert = self._reader.source, self._seen, self.options.upsert
        if self.refusal:
            raise InputError(f"{source}: {self.refusal}")
        records = "its one record" if self._count == 1 else f"the first {self._count:,} records"
        absent = {
            path: f"{source}: no field {path!r} in {records}{suggestion(path, seen)}"
            for path in self._wanted
            if path not in seen
        }
        if self.has_text:
            # Without one of its fields, a unique document could be dropped.
            for path, other in product(absent.keys() & self._texts, seen.keys() - self._wanted):
                if OSA.distance(path.casefold(), other.strip().casefold()) <= 1:
                    raise InputError(
                        f"{source}: no field {path!r} in {records}; did you mean {other!r}?"
                    )
            # Records need no id, so the default's absence is news only if it looks like a slip.
            if not suggestion(Options.id_field, seen):
                absent.pop(Options.id_field, None)
            if not upsert and max(2, self._parsed / 4) <= self._lacking:
                share = f"{self._lacking:,} of {self._parsed:,} records"
                absent[""] = (
                    f"{source}: {share} lack the field {self._texts[0]!r}, and pass as empty"
                )
            for kind in [kind for kind in absent if kind not in self._warned]:
                self._warned.add(kind)
                self._warn(absent[kind])
        # With --upsert a record without text is a deletion, and an input may consist of those.
        elif self._count and (self.has_prose or not upsert):
            listed = [*map(excerpt, seen)][:_MOST_LISTED] + ["..."] * (len(seen) > _MOST_LISTED)
            message = (
                f"{absent[self._texts[0]]} (Fields seen: {', '.join(listed)}. "
                "Name one with --text-field, --html-field or --features-field"
                f"{', or a list of records with --records' if self._count == 1 else ''}.)"
            )
            if self._is_complete or upsert:
                raise InputError(message)
            return [message]
        return []

    def _note(self, record: Object) -> None:
        self._count += 1
        if len(self._seen) < _RECORDS_CHECKED:
            self._seen |= dict.fromkeys(self._reader.parser.paths_in(record))
        self._seen |= {p: None for p in self._wanted if p in record or has_field(record, p)}
        self.has_text = any(path in self._seen for path in self._texts)
        if self.options.upsert and not (self.has_text or self.has_prose):
            others = [each for key, each in record.items() if key not in self.options.field_paths]
            spelled = json.dumps(others, ensure_ascii=False, separators=(",", ":"), default=str)
            self.has_prose = bool(_PROSE.search(spelled))

    def _check_shape(self, first: Object) -> None:
        kinds = [*map(type, first.values())]
        names_action = first.keys() <= {"index", "create", "update"} or has_field(first, _DELETE)
        is_action = names_action and kinds == [dict]
        has_text = any(has_field(first, path) for path in self._texts)
        # A dropped document would leave its action to the next, and a tag would spoil an action.
        if is_action and not has_text and self.options.mode != "feed":
            raise InputError(
                f"{self._reader.source}: this is an Elasticsearch bulk file, whose pairs of lines "
                "would be broken; remove the action lines first, or give --mode feed"
            )
        if set(kinds) == {list} and first.keys() & self._texts and self._reader.is_json:
            lengths = set(map(len, first.values()))
            if len(lengths) == 1 and min(lengths) > 1:
                self.refusal = (
                    "it is one object of equally long lists, like a table's columns; write an "
                    'object for each row, as pandas does with orient="records", or if it is one '
                    "record, give it an id"
                )
        for path in self._texts if self._reader.may_be_wrapped else ():
            keys = path.split(".")
            for end in range(1, len(keys)):
                with suppress(DocumentError):
                    found = lookup(first, prefix := ".".join(keys[:end]))
                    is_index = keys[end].lstrip("-").isdigit()
                    if isinstance(found, list) and len(found) > 1 and not is_index:
                        self.refusal = (
                            f"all of {prefix!r} would be one text; give --records {prefix} for a "
                            "record of each element, or --format json if it is one record"
                        )
