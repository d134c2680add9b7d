"""Parquet, read and written a row group at a time. Only this module imports pyarrow."""

import io
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import IO, Any, overload

import msgspec
import numpy as np

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import missing_extra
from stream_dedup.files.blocks import BLOCK_BYTES
from stream_dedup.files.errors import OutputError, UnreadableError
from stream_dedup.files.formats.reader import (
    Batch,
    Chunk,
    Form,
    PendingBatch,
    Reader,
    parse_columns,
)
from stream_dedup.files.formats.table import verdict_members
from stream_dedup.files.sink import Sink
from stream_dedup.records.decoding import Object, too_large
from stream_dedup.records.options import Options

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError:
    raise missing_extra("parquet", "Parquet") from None

_MOST_ROWS = 2**13  # in a batch
_MOST_ROWS_DECODED = 2**8  # at once, since repeated values are far larger than the file says
_ROW_GROUP_BYTES = 2**25
_CODECS = {"UNCOMPRESSED": "none", "ZSTD": "zstd", "GZIP": "gzip", "BROTLI": "brotli", "LZ4": "lz4"}
_NUMERIC_MEMBERS = ("similarity", "contained")
_encode = msgspec.json.Encoder(enc_hook=str).encode


class _ArrowRows(Sequence[bytes]):
    """An Arrow batch. A row becomes JSON only if it is asked for, as for --rejects."""

    def __init__(self, table: Any) -> None:
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice) -> "_ArrowRows": ...
    def __getitem__(self, index: int | slice) -> "bytes | _ArrowRows":
        if isinstance(index, slice):
            return _ArrowRows(self.table[index])
        return _encode(self.object(range(len(self))[index]))

    def object(self, position: int) -> Object:
        return _objects(self.table.slice(position, 1))[0]


class _RowChunk(Chunk):
    raw: _ArrowRows

    @property
    def size(self) -> int:
        return int(self.raw.table.nbytes)


class ParquetReader(Reader):
    """A row's place is its number in the file, counted from 1."""

    def read(self, file: IO[bytes]) -> Iterator[PendingBatch]:
        with _read_errors():
            # Times of the old INT96 type would overflow as nanoseconds outside 1677 to 2262.
            parquet = pq.ParquetFile(
                file, buffer_size=2**16, pre_buffer=False, coerce_int96_timestamp_unit="us"
            )
            self._adopt(parquet)
            # A file without rows still has its schema written.
            nothing = [pa.nulls(0, field.type) for field in self.schema]
            yield self._pending(pa.RecordBatch.from_arrays(nothing, schema=self.schema), 1)
            columns = self._needed if self.parser.options.mode == "feed" else None
            number = 1
            for group in range(parquet.num_row_groups):
                for table in _batches(parquet, group, columns):
                    yield self._pending(table, number)
                    number += len(table)

    def whole(self, batch: Batch, position: int) -> Object:
        return {**dict.fromkeys(self.schema.names), **_rows(batch).object(position)}

    def as_json(self, batch: Batch, positions: Sequence[int]) -> list[bytes]:
        objects = _objects(_rows(batch).table)
        return [_encode(objects[at]) for at in positions]

    def _adopt(self, parquet: Any) -> None:
        self.schema = parquet.schema_arrow
        names, paths = self.schema.names, self.parser.options.field_paths
        wanted = {path if path in names else path.partition(".")[0] for path in paths}
        self._needed = [name for name in names if name in wanted]
        for name in self._needed:
            if names.count(name) > 1:
                raise UnreadableError(f"more than one column is named {name!r}")
        columns = ", ".join(f"{field.name}: {field.type}" for field in self.schema)
        # A list's type also prints a name for its elements, on which writers differ.
        columns = columns.replace("<item: ", "<").replace("<element: ", "<")
        self.tag_form = self.filter_form = Form("parquet", f"Parquet of ({columns})")
        stored = parquet.metadata.row_group(0) if parquet.num_row_groups else None
        chunks = [stored.column(at) for at in range(stored.num_columns)] if stored else []
        codec = chunks[0].compression if chunks else "SNAPPY"
        self.write_settings = {
            "compression": _CODECS.get(codec, "snappy"),
            "use_deprecated_int96_timestamps": any(c.physical_type == "INT96" for c in chunks),
        }

    def _pending(self, table: Any, number: int) -> PendingBatch:
        lines, rows = range(number, number + len(table)), _ArrowRows(table)
        columns = {name: _values(table[name]) for name in self._needed}
        errors = {}
        if table.nbytes > self.max_bytes:
            sizes = (len(_encode(row)) for row in zip(*columns.values(), strict=True))
            cause = too_large(self.max_bytes)
            errors = {at: cause for at, size in enumerate(sizes) if size > self.max_bytes}
        parse = partial(parse_columns, self.parser, self.source, lines, columns, errors)
        return PendingBatch(self, _RowChunk(lines, rows, rows), parse)


class ParquetWriter:
    """Writes the rows of Parquet inputs, or the feed of any input."""

    def __init__(self, sink: Sink, options: Options, reader: Reader | None) -> None:
        """`reader` is that of the first input, or None for a feed."""
        self._mode = options.mode
        self._verdict = pa.struct(
            (name, pa.float64() if name in _NUMERIC_MEMBERS else pa.string())
            for name in verdict_members(options)
        )
        self._schema, settings = pa.schema([("id", pa.string()), *self._verdict]), {}
        if isinstance(reader, ParquetReader):
            self._schema, settings = reader.schema, reader.write_settings
        if self._mode == "tag":
            kept = [field for field in self._schema if field.name != "dedup"]
            self._schema = pa.schema([*kept, ("dedup", self._verdict)], self._schema.metadata)
        self._sink = sink
        self._held: list[Any] = []
        self._held_bytes = 0
        self._written = _PendingBytes()
        # Compressing frees the GIL, so a row group is written while the next one is judged.
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        with self._write_errors():
            self._writer = pq.ParquetWriter(self._written, self._schema, **settings)

    def write(self, batch: Batch, verdicts: Sequence[Verdict], positions: Sequence[int]) -> None:
        if not positions:
            return
        if self._mode == "feed":
            columns = [_array(batch.parsed.ids, pa.string()), *self._members(verdicts)]
        elif self._mode == "filter":
            columns = _taken(_rows(batch).table, positions).columns
        else:
            table = _taken(_rows(batch).table, positions)
            named = zip(table.schema.names, table.columns, strict=True)
            columns = [column for name, column in named if name != "dedup"]
            members = self._members(verdicts)
            columns.append(pa.StructArray.from_arrays(members, fields=self._verdict))
        with self._write_errors():
            self._held.append(pa.RecordBatch.from_arrays(columns, schema=self._schema))
        self._held_bytes += self._held[-1].nbytes
        if self._held_bytes >= _ROW_GROUP_BYTES:
            self._begin_row_group()

    def finish(self) -> None:
        self._begin_row_group()
        self._deliver()
        self._writer.close()
        self._deliver()
        self._thread.shutdown()

    def _members(self, verdicts: Sequence[Verdict]) -> list[Any]:
        return [_array(list(map(attrgetter(f.name), verdicts)), f.type) for f in self._verdict]

    def _begin_row_group(self) -> None:
        self._deliver()
        if self._held:
            table = pa.Table.from_batches(self._held, self._schema)
            self._writing = self._thread.submit(self._writer.write_table, table)
            self._held, self._held_bytes = [], 0

    def _deliver(self) -> None:
        if self._writing:
            with self._write_errors():
                self._writing.result()
        for piece in self._written.take():
            self._sink.write(piece, unfinished=True)
        self._sink.write(b"")

    @contextmanager
    def _write_errors(self) -> Iterator[None]:
        try:
            yield
        except pa.ArrowException as error:
            raise OutputError(f"cannot write {self._sink.name}: {error}") from None


class _PendingBytes(io.RawIOBase):
    """Where pyarrow writes. Given the sink itself, it would finish the file of a failed run."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        return len(data)

    def take(self) -> list[bytes]:
        pieces, self._pieces = self._pieces, []
        return pieces


@contextmanager
def _read_errors() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise UnreadableError(f"the Parquet file is truncated or damaged ({error})") from None


def _rows(batch: Batch) -> _ArrowRows:
    assert isinstance(batch.chunk.raw, _ArrowRows)
    return batch.chunk.raw


def _batches(parquet: Any, group: int, columns: list[str] | None) -> Iterator[Any]:
    """The rows of one row group, about BLOCK_BYTES at a time."""
    stored = parquet.metadata.row_group(group)
    step = min(
        _MOST_ROWS_DECODED, 1 + BLOCK_BYTES * stored.num_rows // (1 + stored.total_byte_size)
    )
    parts, size = [], 0
    for part in parquet.iter_batches(step, [group], columns, use_threads=False):
        parts.append(part)
        size += part.nbytes
        if size >= BLOCK_BYTES or len(parts) * step >= _MOST_ROWS:
            yield _joined(parts)
            parts, size = [], 0
    if parts:
        yield _joined(parts)


def _joined(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else pa.concat_batches(parts)


def _taken(table: Any, positions: Sequence[int]) -> Any:
    if len(positions) == len(table):
        return table
    # Slices of consecutive rows, because `take` is not there for every type.
    rows = np.asarray(positions, np.int64)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return _joined([table.slice(run[0], len(run)) for run in runs])


def _array(values: list[Any], kind: Any) -> Any:
    """Of strings or floats. `pa.array` would import pandas, which takes a third of a second."""
    some = [value for value in values if value is not None]
    is_there = np.ones(len(values), bool)
    if len(some) < len(values):
        is_there = np.frombuffer(bytes([value is not None for value in values]), bool)
    buffers: list[Any] = [np.packbits(is_there, bitorder="little")]
    if kind == pa.string():
        encoded, lengths = list(map(str.encode, some)), np.zeros(1 + len(values), np.int32)
        lengths[1:][is_there] = np.fromiter(map(len, encoded), np.int32, len(encoded))
        buffers += [lengths.cumsum(dtype=np.int32), b"".join(encoded)]
    else:
        buffers.append(numbers := np.zeros(len(values)))
        numbers[is_there] = some
    return pa.Array.from_buffers(kind, len(values), list(map(pa.py_buffer, buffers)))


def _objects(table: Any) -> list[Object]:
    columns = dict(zip(table.schema.names, map(_values, table.columns), strict=True))
    return [{name: values[at] for name, values in columns.items()} for at in range(len(table))]


def _values(column: Any) -> list[Any]:
    """What the same column would give as JSON, but that times stay datetimes."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_floating(kind):
        return [value if value == value else None for value in column.to_pylist()]
    if pa.types.is_struct(kind):
        members = [_values(member) for member in column.flatten()]
        rows = zip(column.is_valid().to_pylist(), *members, strict=True)
        # A null member is one that the record did not have.
        return [
            {f.name: v for f, v in zip(kind, row, strict=True) if v is not None}
            if is_there
            else None
            for is_there, *row in rows
        ]
    if pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("us", kind.tz and "UTC"), safe=False)
    try:
        values: list[Any] = column.to_pylist(maps_as_pydicts="lossy" if kind.num_fields else None)
    except (ValueError, OverflowError):
        values = list(map(_awkward_value, column))
    if pa.types.is_decimal(kind) or kind == pa.uuid():
        return [None if value is None else str(value) for value in values]
    if "binary" in str(kind):
        return list(map(_text_if_utf8, values))
    return values


def _awkward_value(scalar: Any) -> Any:
    """For a column with a string that is not UTF-8, or a time that Python has no room for."""
    try:
        return scalar.as_py()
    except (ValueError, OverflowError):
        if hasattr(scalar, "as_buffer"):
            return scalar.as_buffer().to_pybytes()
        return _values(scalar.values) if hasattr(scalar, "values") else scalar.value


def _text_if_utf8(value: Any) -> Any:
    """Older writers store text as binary."""
    with suppress(AttributeError, UnicodeDecodeError):
        return value.decode()
    return value
