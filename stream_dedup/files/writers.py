"""Writes judged records in the chosen mode, and rejected ones with their causes."""

import base64
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import SettingsError, missing_extra
from stream_dedup.files.compression import plain_suffix
from stream_dedup.files.errors import InputError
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
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.sink import Sink
from stream_dedup.records.events import feed_event, tag_each
from stream_dedup.records.options import Options

if TYPE_CHECKING:
    from stream_dedup.files.parquet_writer import ParquetWriter

_UNWRITTEN_SUFFIXES = (*FOREIGN_SUFFIXES, ".arrow", ".arrows", ".feather", ".ipc", ".wacz")
_SEPARATORS = {"csv": ",", "tsv": "\t"}


def named_format(path: str) -> str | None:
    """The format that an output's name promises, if any. Raises if it is never written."""
    suffix = plain_suffix(path)
    if suffix in _UNWRITTEN_SUFFIXES:
        raise SettingsError(
            f"--output {path}: cannot write {suffix}; "
            "end the name in .jsonl, or the suffix of the inputs"
        )
    return SHARD_SUFFIXES.get(suffix)


class OutputWriter:
    """Writes one file: in the `named` format, or without one in that of the inputs.

    `inputs` is given if several may share the file. With `keeps_arrays`, a JSON array is written
    as one, and not as JSON Lines.
    """

    def __init__(
        self,
        sink: Sink,
        options: Options,
        revisits: Revisits,
        named: str | None = None,
        inputs: Inputs | None = None,
        *,
        keeps_arrays: bool = False,
    ) -> None:
        self._sink = sink
        self._options = options
        self._mode = options.mode
        self._revisits = revisits
        self._named = named
        self._inputs = inputs
        self._keeps_arrays = keeps_arrays
        self._form: Form | None = None
        self._parquet: ParquetWriter | None = None
        self._has_records = False
        if self._mode == "feed":
            if named == "warc":
                raise SettingsError(f"{sink.name}: a feed is JSON Lines, CSV or Parquet, not WARC")
            columns = ["id", *verdict_members(options)]
            header = (
                f"{_SEPARATORS[named].join(columns)}\n".encode() if named in _SEPARATORS else b""
            )
            self._begin(Form(named or "jsonl", "a feed", header), None)

    @property
    def is_parquet(self) -> bool:
        return self._parquet is not None

    def write(self, batch: FileBatch, verdicts: Sequence[Verdict]) -> None:
        form = self._settle_form(batch.reader)
        positions = kept(batch, verdicts) if self._mode == "filter" else batch.parsed.positions
        if self._parquet:
            self._parquet.write(batch, verdicts, positions)
        elif form.format == "warc":
            # One at a time, so that each is compressed alone and an index can point at it.
            for record in self._revisits.records(batch, positions):
                self._sink.write(record, unfinished=batch.chunk.unfinished)
        elif verdicts and (lines := self._lines(form, batch, verdicts, positions)):
            if form == JSON_ARRAY:
                self._sink.write(b"," * self._has_records + b"\n" + b",\n".join(lines))
            else:
                self._sink.write(b"\n".join([*lines, b""]))
            self._has_records = True

    def finish(self) -> None:
        if self._parquet:
            self._parquet.finish()
        elif self._form == JSON_ARRAY:
            self._sink.write(b"\n]\n")
        elif self._form is None and self._named == "parquet":
            raise InputError(f"{self._sink.name}: the inputs are empty, and Parquet needs columns")

    def _lines(
        self, form: Form, batch: FileBatch, verdicts: Sequence[Verdict], positions: Sequence[int]
    ) -> list[bytes]:
        reader, ids = batch.reader, batch.parsed.ids
        if self._mode == "feed" and form.format == "jsonl":
            return list(map(feed_event, ids, verdicts))
        if self._mode == "feed":
            members, pairs = verdict_members(self._options), zip(ids, verdicts, strict=True)
            rows = ([no_formula(id), *verdict_cells(verdict, members)] for id, verdict in pairs)
            return [_SEPARATORS[form.format].join(map(quoted, row)).encode() for row in rows]
        if form == JSON_LINES != self._own_form(reader):
            documents = set(batch.parsed.positions)  # a WARC's other records have no JSON form
            records = reader.as_json(batch, [at for at in positions if at in documents])
            return tag_each(records, verdicts) if self._mode == "tag" else records
        if self._mode == "tag":
            return reader.tagged(batch, verdicts)
        return reader.untouched(batch, positions)

    def _own_form(self, reader: Reader) -> Form:
        if self._keeps_arrays and reader.is_json_array:
            return JSON_ARRAY
        return reader.tag_form if self._mode == "tag" else reader.filter_form

    def _settle_form(self, reader: Reader) -> Form:
        if self._mode == "feed" and self._form:
            return self._form
        form = self._own_form(reader)
        # Tabs in a .csv, or lines in a .jsonl, are what the input was called too.
        is_named_alike = plain_suffix(reader.source) == plain_suffix(self._sink.name)
        is_excused = is_named_alike and form.format in ("csv", "tsv", "lines")
        if self._named not in (None, form.format) and not is_excused:
            if self._named != "jsonl":
                possible = " or ".join(dict.fromkeys([form.format, "jsonl"]))
                raise SettingsError(
                    f"{self._sink.name}: in {self._mode} mode {reader.source} is written as "
                    f"{possible}, not as {self._named}; change the output's suffix"
                )
            form = JSON_LINES
        if self._form is None:
            self._begin(form, reader)
        elif form != self._form and not (self._parquet and self._parquet.accepts(reader)):
            raise InputError(
                f"{reader.source} would be written as {form.name}, but the inputs before it as "
                f"{self._form.name}; use --mode feed, or --output FOLDER/ for a file each"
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
            self._parquet = ParquetWriter(self._sink, self._options, reader, self._inputs)
        elif form.header:
            self._sink.write(form.header)


def kept(batch: FileBatch, verdicts: Sequence[Verdict]) -> list[int]:
    """The positions of what filter mode writes: all but dropped duplicates and bad records."""
    judged = zip(batch.parsed.positions, verdicts, strict=True)
    dropped = {position for position, verdict in judged if not verdict.passes}
    dropped.update(position for position, _ in batch.parsed.rejected)
    return [at for at in range(len(batch.chunk.lines)) if at not in dropped]


class RejectsWriter:
    """JSON Lines, as schemas/rejected-record.schema.json describes."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._carried: bytes | None = None  # inside a record in pieces: what base64 left over

    def write(self, batch: FileBatch) -> None:
        chunk, file = batch.chunk, batch.reader.source
        self._sink.write(
            b"".join(
                self._entry(file, chunk.lines[at], cause, chunk.raw[at], chunk.unfinished)
                for at, cause in batch.parsed.rejected
            )
        )

    def write_one(self, file: str, line: int, cause: str, raw: bytes) -> None:
        self._sink.write(self._entry(file, line, cause, raw, False))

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
