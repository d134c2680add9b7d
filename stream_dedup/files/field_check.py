"""Notices a misspelled field, which would let every record pass as empty."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.reader import Batch
from stream_dedup.records.fields import excerpt, suggestion
from stream_dedup.records.options import Options

Item = TypeVar("Item")

_RECORDS_CHECKED = 1000
_MOST_HELD_BYTES = 2**25
_MOST_REMEMBERED = 1000
_MOST_LISTED = 30


class FieldCheck:
    """Fails if none of the first thousand records has the text. Warns of other absent fields.

    With `may_wait`, batches are held back until it is known, so that a failure writes nothing.
    """

    def __init__(self, warn: Callable[[str], None], *, may_wait: bool) -> None:
        self._warn = warn
        self._may_wait = may_wait
        self._seen: dict[str, None] = {}
        self._count = 0
        self._first: Batch | None = None

    def checked(self, items: Iterable[Item], batch_of: Callable[[Item], Batch]) -> Iterator[Item]:
        items = iter(items)
        held, held_bytes = [], 0
        for item in items:
            batch = batch_of(item)
            held.append(item)
            held_bytes += sum(map(len, batch.chunk.raw))
            if self._look_at(batch):
                break
            is_known = self._has_content(batch.reader.parser.options) or batch.parsed.rejected
            if is_known or not self._may_wait or held_bytes > _MOST_HELD_BYTES:
                yield from held
                held.clear()
        self._conclude()
        yield from held
        yield from items

    def _look_at(self, batch: Batch) -> bool:
        """Whether enough has been seen."""
        parser = batch.reader.parser
        wanted = {*dict(parser.options.content_fields), parser.options.id_field}
        awaited = wanted - {Options.id_field}
        for position in range(len(batch.chunk.records)):
            if record := batch.reader.whole(batch, position):
                self._first = self._first or batch
                for path in parser.paths_in(record):
                    if len(self._seen) < _MOST_REMEMBERED or path in wanted:
                        self._seen[path] = None
                self._count += 1
                if self._seen.keys() >= awaited or self._count == _RECORDS_CHECKED:
                    return True
        return False

    def _has_content(self, options: Options) -> bool:
        return any(path in self._seen for path, _ in options.content_fields)

    def _conclude(self) -> None:
        if self._first is None:
            return
        reader = self._first.reader
        options = reader.parser.options
        records = "its one record" if self._count == 1 else f"the first {self._count:,} records"
        absent = {
            path: f"{reader.source}: no field {path!r} in {records}{suggestion(path, self._seen)}"
            for path in [*dict(options.content_fields), options.id_field]
            if path not in self._seen
        }
        if not self._has_content(options):
            listed = [excerpt(path) for path in list(self._seen)[:_MOST_LISTED]]
            raise InputError(
                f"{next(iter(absent.values()))} (Fields seen: {', '.join(listed)}"
                f"{', ...' if len(self._seen) > _MOST_LISTED else ''}. "
                "Name one with --text-field, --html-field or --features-field.)"
            )
        for path, message in absent.items():
            # Records need no id, so the default's absence is news only if it looks like a slip.
            if path != Options.id_field or suggestion(path, self._seen):
                self._warn(message)
