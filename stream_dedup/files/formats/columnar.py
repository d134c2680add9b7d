"""Reads Parquet and Arrow files in small batches."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

import msgspec

from stream_dedup.errors import UnreadableError, missing_extra
from stream_dedup.files.blocks import BLOCK_BYTES
from stream_dedup.files.formats.reader import (
    Chunk,
    FileBatch,
    Form,
    PendingBatch,
    Reader,
    parse_columns,
)
from stream_dedup.records.decoding import Object, too_large

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError:
    raise missing_extra("parquet", "Parquet or Arrow") from None

_MOST_ROWS = 2**13  # in a batch
_MOST_ROWS_DECODED = 2**8  # at once, since repeated values are far larger than the file says
_CODECS = {"UNCOMPRESSED": "none", "ZSTD": "zstd", "GZIP": "gzip", "BROTLI": "brotli", "LZ4": "lz4"}
_encode = msgspec.json.Encoder(enc_hook=str).encode


class _ArrowChunk(Chunk):
    """Its records are an Arrow batch. A row becomes JSON only if asked for, as by --rejects."""

    records: Any

    @property
    def size(self) -> int:
        return int(self.records.nbytes)

    def as_bytes(self, position: int) -> bytes:
        return _encode(_row(self.records, position))


class ColumnarReader(Reader):
    """A row's place is its number in the file, counted from 1. Rows are written as Parquet."""

    def read(self, file: IO[bytes], format: str) -> Iterator[PendingBatch]:
        try:
            tables = self._open(file, format)
            # A file without rows still has its schema written.
            nothing = [pa.nulls(0, field.type) for field in self.stored_schema]
            empty, number = pa.RecordBatch.from_arrays(nothing, schema=self.stored_schema), 1
            for table in chain([empty], tables):
                yield self._pending(table, number)
                number += len(table)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            cause = f"the {format.title()} file is truncated or damaged ({error})"
            raise UnreadableError(cause) from None

    def whole(self, batch: FileBatch, position: int) -> Object:
        return dict.fromkeys(self.stored_schema.names) | _row(batch.chunk.records, position)

    def form(self, added: Object, *, is_tagged: bool) -> Form:
        columns = ", ".join(f"{field.name}: {field.type}" for field in self.stored_schema)
        return Form("parquet", f"Parquet of ({columns})")

    def as_json(self, batch: FileBatch, positions: Sequence[int], added: Object) -> list[bytes]:
        objects = _objects(batch.chunk.records)
        return [_encode(added | objects[at]) for at in positions]

    def _open(self, file: IO[bytes], format: str) -> Iterator[Any]:
        if format == "arrow":
            schema, batches = _open_arrow(file)
            self._adopt(schema, {})
            return (part for each in batches for part in _slices(each, schema))
        parquet = _open_parquet(file)
        self._adopt(parquet.schema_arrow, _write_settings(parquet))
        columns = self._needed if self.parser.options.mode == "feed" else None
        groups = range(parquet.num_row_groups)
        return (table for group in groups for table in _batches(parquet, group, columns))

    def _adopt(self, schema: Any, write_settings: dict[str, Any]) -> None:
        self.stored_schema, self.write_settings = schema, write_settings
        self._needed = self.parser.options.columns_among(schema.names)
        for name in self._needed:
            if schema.names.count(name) > 1:
                raise UnreadableError(f"more than one column is named {name!r}")

    def _pending(self, table: Any, number: int) -> PendingBatch:
        lines = range(number, number + len(table))
        columns = {name: _values(table[name]) for name in self._needed}
        errors = {}
        if table.nbytes > self.max_bytes:
            sizes = (len(_encode(row)) for row in zip(*columns.values(), strict=True))
            cause = too_large(self.max_bytes)
            errors = {at: cause for at, size in enumerate(sizes) if size > self.max_bytes}
        parse = partial(parse_columns, self.parser, self.source, lines, columns, errors)
        return PendingBatch(self, _ArrowChunk(lines, (), table), parse)


def stored_schema(path: str) -> Any:
    """None unless it is an uncompressed Parquet or Arrow file."""
    with suppress(pa.ArrowException, OSError, UnicodeError), Path(path).open("rb") as file:
        start = file.read(4)
        file.seek(0)
        if start == b"PAR1":
            return _open_parquet(file).schema_arrow
        if start in (b"ARRO", b"\xff" * 4):
            return _open_arrow(file)[0]
    return None


def _open_parquet(file: IO[bytes]) -> Any:
    return pq.ParquetFile(
        file,
        buffer_size=2**16,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # as nanoseconds, only 1677 to 2262 would fit
    )


def _write_settings(parquet: Any) -> dict[str, Any]:
    stored = parquet.metadata.row_group(0) if parquet.num_row_groups else None
    codec = stored.column(0).compression if stored and stored.num_columns else "SNAPPY"
    columns = [parquet.schema.column(at) for at in range(len(parquet.schema))]
    has_int96 = any(column.physical_type == "INT96" for column in columns)
    has_other_times = any(column.logical_type.type == "TIMESTAMP" for column in columns)
    return {
        "compression": _CODECS.get(codec, "snappy"),
        # pyarrow writes either all timestamps in this old type or none.
        "use_deprecated_int96_timestamps": has_int96 and not has_other_times,
    }


def _open_arrow(file: IO[bytes]) -> tuple[Any, Iterator[Any]]:
    """The schema, without view types, and the batches of a file, a Feather file or a stream."""
    is_stream = file.read(6) != b"ARROW1"
    file.seek(0)
    opened = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
    batches = opened if is_stream else map(opened.get_batch, range(opened.num_record_batches))
    return pa.schema(map(_without_views, opened.schema), opened.schema.metadata), iter(batches)


def _without_views(field: Any) -> Any:
    """Polars writes views. Few kernels take them, and a slice counts all their buffers' bytes."""
    kind = field.type
    if pa.types.is_dictionary(kind):
        values = _without_views(field.with_type(kind.value_type)).type
        kind = pa.dictionary(kind.index_type, values, kind.ordered)
    elif pa.types.is_struct(kind):
        kind = pa.struct(map(_without_views, kind))
    elif pa.types.is_large_list(kind):
        kind = pa.large_list(_without_views(kind.value_field))
    elif pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        kind = pa.list_(_without_views(kind.value_field), getattr(kind, "list_size", -1))
    elif kind in (pa.string_view(), pa.binary_view()):
        kind = pa.large_string() if kind == pa.string_view() else pa.large_binary()
    return field.with_type(kind)


def _slices(batch: Any, schema: Any) -> Iterator[Any]:
    """About BLOCK_BYTES at a time."""
    batch.validate(full=True)  # Arrow trusts the offsets in a file, and a damaged one would crash
    batch = batch if batch.schema.equals(schema) else batch.cast(schema)
    step = min(_MOST_ROWS, 1 + BLOCK_BYTES * len(batch) // (1 + batch.nbytes))
    return (batch.slice(start, step) for start in range(0, len(batch), step))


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
            yield joined(parts)
            parts, size = [], 0
    if parts:
        yield joined(parts)


def joined(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else pa.concat_batches(parts)


def _objects(table: Any) -> list[Object]:
    columns = dict(zip(table.schema.names, map(_values, table.columns), strict=True))
    return [{name: values[at] for name, values in columns.items()} for at in range(len(table))]


def _row(table: Any, position: int) -> Object:
    return _objects(table.slice(position, 1))[0]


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
