"""Writes judged records in the chosen mode, and rejected ones with their causes."""

import base64
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import InputError, SettingsError, missing_extra
from stream_dedup.files.blocks import plain_suffix
from stream_dedup.files.formats.detect import FOREIGN_SUFFIXES, SHARD_SUFFIXES
from stream_dedup.files.formats.reader import (
    JSON_ARRAY,
    JSON_LINES,
    FileBatch,
    Form,
    Reader,
    encode_object,
)
from stream_dedup.files.formats.revisits import Revisits
from stream_dedup.files.formats.table import no_formula, quoted, verdict_cells, verdict_members
from stream_dedup.files.sink import Sink, is_replaceable
from stream_dedup.files.sources import Source
from stream_dedup.records.decoding import Object
from stream_dedup.records.events import feed_event, tag_each
from stream_dedup.records.options import Options

if TYPE_CHECKING:
    from stream_dedup.files.parquet_writer import ParquetWriter

_UNWRITTEN_SUFFIXES = (*FOREIGN_SUFFIXES, ".arrow", ".arrows", ".feather", ".ipc", ".wacz")
_SEPARATORS = {"csv": ",", "tsv": "\t"}


class FileOutput:
    """Writes one file: in the format that its name says, or else in that of the inputs.

    `sources` share the file, so it gets their partition values. Without them it mirrors one input,
    whatever its name, and a JSON array is written as one. With `is_for_drops` it has the duplicates
    alone, tagged. Nothing is touched before `open`, whose stack removes what is unfinished.
    """

    def __init__(
        self,
        path: str,
        options: Options,
        sources: Sequence[Source] = (),
        *,
        is_for_drops: bool = False,
    ) -> None:
        self.path = path
        self.files = [path]
        self.is_atomic = is_replaceable(path) and not any(each.is_stream for each in sources)
        self._named = _named_format(path) if sources else None
        self._mode = "tag" if is_for_drops else options.mode
        self._members = verdict_members(options) if self._mode != "filter" else []
        self._sources = sources
        self._partitions = {source.name: source.partition for source in sources}
        self._is_for_drops = is_for_drops
        self._form: Form | None = None
        self._parquet: ParquetWriter | None = None
        self._has_records = False

    def open(self, stack: ExitStack, revisits: Revisits, staged: Path | None = None) -> None:
        """With `staged` it is written there, for the caller to move into place."""
        sink = Sink(str(staged or self.path), is_atomic=self.is_atomic and not staged)
        self._sink, self._revisits = stack.enter_context(sink), revisits
        if staged:
            sink.name = self.path
        if self._mode == "feed":
            if self._named == "warc":
                raise SettingsError(f"{sink.name}: a feed is JSON Lines, CSV or Parquet, not WARC")
            separator = _SEPARATORS.get(self._named or "")
            header = f"{separator.join(['id', *self._members])}\n" if separator else ""
            self._begin(Form(self._named or "jsonl", "a feed", header.encode()), None)

    @property
    def is_readable_unfinished(self) -> bool:
        """Not so Parquet, which is nothing without its footer."""
        return not self._parquet

    def write(self, batch: FileBatch, verdicts: Sequence[Verdict]) -> None:
        added = self._partitions.get(batch.reader.source, {})
        form, positions = self._settle_form(batch.reader, added), batch.parsed.positions
        if self._mode == "filter":
            positions, verdicts = kept(batch, verdicts), []
        elif self._is_for_drops:
            positions = [
                at for at, each in zip(positions, verdicts, strict=True) if not each.passes
            ]
            verdicts = [each for each in verdicts if not each.passes]
        if self._parquet:
            self._parquet.write(batch, positions, added, verdicts)
        elif form.format == "warc":
            # One at a time, so that each is compressed alone and an index can point at it.
            for record in self._revisits.records(batch, positions):
                self._sink.write(record, unfinished=batch.chunk.unfinished)
        elif batch.parsed.ids and (lines := self._lines(form, batch, positions, added, verdicts)):
            if form == JSON_ARRAY:
                self._sink.write(b"," * self._has_records + b"\n" + b",\n".join(lines))
            else:
                self._sink.write(b"\n".join([*lines, b""]))
            self._has_records = True

    def finish(self, *, sync: bool) -> None:
        if self._parquet:
            self._parquet.finish()
        elif self._form == JSON_ARRAY:
            self._sink.write(b"\n]\n")
        elif self._form is None and self._named == "parquet":
            raise InputError(f"{self._sink.name}: the inputs are empty, and Parquet needs columns")
        self._sink.finish(sync=sync)

    def _lines(
        self,
        form: Form,
        batch: FileBatch,
        positions: Sequence[int],
        added: Object,
        tags: Sequence[Verdict],
    ) -> list[bytes]:
        reader, ids = batch.reader, batch.parsed.ids
        if self._mode == "feed" and form.format == "jsonl":
            return list(map(feed_event, ids, tags))
        if self._mode == "feed":
            pairs = zip(ids, tags, strict=True)
            rows = ([no_formula(id), *verdict_cells(tag, self._members)] for id, tag in pairs)
            return [_SEPARATORS[form.format].join(map(quoted, row)).encode() for row in rows]
        if form not in (JSON_LINES, JSON_ARRAY) or (reader.is_json and not tags):
            return reader.rows(batch, positions, added, tags)
        if tags:
            return tag_each(reader.as_json(batch, positions, added), tags)
        documents = set(batch.parsed.positions)  # a WARC's other records have no JSON form
        return reader.as_json(batch, [at for at in positions if at in documents], added)

    def _settle_form(self, reader: Reader, added: Object) -> Form:
        if self._mode == "feed" and self._form:
            return self._form
        form = reader.form(added, is_tagged=self._mode == "tag")
        if reader.is_json_array and not self._sources:
            form = JSON_ARRAY
        # Tabs in a .csv, or lines in a .jsonl, are what the input was called too.
        is_named_alike = plain_suffix(reader.source) == plain_suffix(self._sink.name)
        is_excused = is_named_alike and form.format in ("csv", "tsv", "lines")
        if self._named not in (None, form.format) and not is_excused:
            if self._named != "jsonl":
                possible = " or ".join(dict.fromkeys([form.format, "jsonl"]))
                raise SettingsError(
                    f"{self._sink.name}: {'with verdicts' if self._members else 'in filter mode'}, "
                    f"{reader.source} is written as {possible}, not as {self._named}; "
                    "change the name's suffix"
                )
            form = JSON_LINES
        if self._form is None:
            self._begin(form, reader)
        elif form != self._form and not (self._parquet and self._parquet.accepts(reader, added)):
            advice = "use --mode feed, or --output FOLDER/ for a file each"
            raise InputError(
                f"{reader.source} would be written as {form.name}, but the inputs before it as "
                f"{self._form.name}; {'give --dropped a .jsonl' if self._is_for_drops else advice}"
            )
        return form

    def _begin(self, form: Form, reader: Reader | None) -> None:
        self._form = form
        if form.format == "parquet":
            if find_spec("pyarrow") is None:
                raise missing_extra("parquet", "Parquet")
            from stream_dedup.files.parquet_writer import ParquetWriter

            if self._sink.is_terminal:
                raise SettingsError(
                    "Parquet cannot be written to a terminal; give --output, or --mode feed"
                )
            self._parquet = ParquetWriter(self._sink, self._members, reader, self._sources)
        elif form.header:
            self._sink.write(form.header)


def _named_format(path: str) -> str | None:
    """The format that an output's name promises, if any. Raises if it is never written."""
    suffix = plain_suffix(path)
    if suffix in _UNWRITTEN_SUFFIXES:
        raise SettingsError(
            f"{path}: cannot write {suffix}; end the name in .jsonl, or the suffix of the inputs"
        )
    return SHARD_SUFFIXES.get(suffix)


def kept(batch: FileBatch, verdicts: Sequence[Verdict]) -> list[int]:
    """The positions of what filter mode writes: all but dropped duplicates and bad records."""
    judged = zip(batch.parsed.positions, verdicts, strict=True)
    dropped = {position for position, verdict in judged if not verdict.passes}
    dropped.update(position for position, _ in batch.parsed.rejected)
    return [at for at in range(len(batch.chunk.lines)) if at not in dropped]


class Rejects:
    """Bad records, as schemas/rejected-record.schema.json describes. Without a file, an error."""

    def __init__(self, stack: ExitStack, path: str | None, *, is_atomic: bool = True) -> None:
        self.count = 0
        self._sink = stack.enter_context(Sink(path, is_atomic=is_atomic)) if path else None
        self._carried: bytes | None = None  # inside a record in pieces: what base64 left over

    def take(self, batch: FileBatch) -> None:
        chunk, file = batch.chunk, batch.reader.source
        if rejected := batch.parsed.rejected:
            if not self._sink:
                raise batch.first_rejection()
            self.count += 0 if chunk.unfinished else len(rejected)
            entries = (
                self._entry(file, chunk.lines[at], cause, chunk.as_bytes(at), chunk.unfinished)
                for at, cause in rejected
            )
            self._sink.write(b"".join(entries))

    def offer(self, file: str, line: int, cause: str, raw: bytes) -> None:
        """For a bad record that stops nothing."""
        if self._sink:
            self._sink.write(self._entry(file, line, cause, raw, False))

    def finish(self, *, sync: bool) -> None:
        if self._sink:
            self._sink.finish(sync=sync)

    def _entry(self, file: str, line: int, cause: str, raw: bytes, unfinished: bool) -> bytes:
        about, opening = {"file": file, "line": line, "error": cause}, b""
        if self._carried is None:
            with suppress(UnicodeDecodeError):
                if not unfinished:
                    return encode_object({**about, "record": raw.decode()}) + b"\n"
            opening = encode_object(about)[:-1] + b',"record_base64":"'
        raw = (self._carried or b"") + raw
        whole = len(raw) - len(raw) % 3 * unfinished
        self._carried = raw[whole:] if unfinished else None
        return opening + base64.b64encode(raw[:whole]) + (b"" if unfinished else b'"}\n')
