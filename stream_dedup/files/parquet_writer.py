"""Writes Parquet a row group at a time, in a schema that all the inputs fit."""

import io
import json
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stream_dedup.dedup.verdict import NUMERIC_MEMBERS, Verdict
from stream_dedup.errors import OutputError
from stream_dedup.files.formats.columnar import ColumnarReader, joined, stored_schema
from stream_dedup.files.formats.reader import FileBatch, Reader
from stream_dedup.files.sink import Sink
from stream_dedup.files.sources import Source
from stream_dedup.records.decoding import Object

_ROW_GROUP_BYTES = 2**25
# Readers trust these copies of the schema more than the file's own columns.
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_STORED_SCHEMAS = (_SPARK_SCHEMA, b"parquet.avro.schema", b"avro.schema", b"iceberg.schema")


class ParquetWriter:
    """Writes the rows of Parquet and Arrow inputs, or the feed of any input."""

    def __init__(
        self, sink: Sink, members: Sequence[str], reader: Reader | None, sources: Sequence[Source]
    ) -> None:
        """`members` are the verdict's, if any is written. `reader` is None for a feed.

        `sources` share the file, which gets their partition values as columns.
        """
        self._verdict = pa.struct(
            (name, pa.float64() if name in NUMERIC_MEMBERS else pa.string()) for name in members
        )
        self._schema, settings = pa.schema([("id", pa.string()), *self._verdict]), {}
        self._columns: Any = None
        if isinstance(reader, ColumnarReader):
            self._columns = _common_schema(reader.stored_schema, sources)
            settings = reader.write_settings
            fields = list(self._columns)
            if members:
                fields = [each for each in fields if each.name != "dedup"]
                fields.append(("dedup", self._verdict))
            self._schema = pa.schema(fields, _metadata(reader.stored_schema, pa.schema(fields)))
        self._sink = sink
        self._held: list[Any] = []
        self._held_bytes = 0
        # Given the sink itself, pyarrow would finish the file of a failed run.
        self._written = io.BytesIO()
        # Compressing frees the GIL, so a row group is written while the next one is judged.
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        with self._write_errors():
            self._writer = pq.ParquetWriter(self._written, self._schema, **settings)

    def accepts(self, reader: Reader, added: Object) -> bool:
        """Whether this input's rows fit the schema that is being written."""
        if not isinstance(reader, ColumnarReader):
            return False
        merged = _merged(self._columns, _with_added(reader.stored_schema, added))
        return merged is not None and bool(merged.equals(self._columns))

    def write(
        self, batch: FileBatch, positions: Sequence[int], added: Object, tags: Sequence[Verdict]
    ) -> None:
        if not positions:
            return
        members = [_array(list(map(attrgetter(f.name), tags)), f.type) for f in self._verdict]
        if self._columns is None:
            columns = [_array(batch.parsed.ids, pa.string()), *members]
        else:
            table = self._rows(batch, positions, added)
            named = zip(table.schema.names, table.columns, strict=True)
            columns = [column for name, column in named if name != "dedup" or not members]
            if members:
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

    def _rows(self, batch: FileBatch, positions: Sequence[int], added: Object) -> Any:
        table = _taken(batch.chunk.records, positions)
        for name, value in added.items():
            if name not in table.schema.names:
                table = table.append_column(name, _array([value] * len(table), pa.string()))
        if table.schema.equals(self._columns):
            return table
        with self._write_errors():
            columns = [table[field.name].cast(field.type) for field in self._columns]
            return pa.RecordBatch.from_arrays(columns, schema=self._columns)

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
        self._sink.write(self._written.getvalue())
        self._written.seek(0)
        self._written.truncate()

    @contextmanager
    def _write_errors(self) -> Iterator[None]:
        try:
            yield
        except pa.ArrowException as error:
            raise OutputError(f"cannot write {self._sink.name}: {error}") from None


def _taken(table: Any, positions: Sequence[int]) -> Any:
    if len(positions) == len(table):
        return table
    # Slices of consecutive rows, because `take` is not there for every type.
    rows = np.asarray(positions, np.int64)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return joined([table.slice(run[0], len(run)) for run in runs])


def _array(values: Sequence[Any], kind: Any) -> Any:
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


def _common_schema(first: Any, sources: Sequence[Source]) -> Any:
    """`first`, widened for each input that it can be. The others are refused when they are read."""
    for source in sources:
        first = _with_added(first, source.partition)
        if not source.is_stream and (stored := stored_schema(source.path)):
            first = _merged(first, _with_added(stored, source.partition)) or first
    return first


def _with_added(schema: Any, names: Collection[str]) -> Any:
    """With a column of strings for each of the names that it lacks."""
    added = [(name, pa.string()) for name in names if name not in schema.names]
    return pa.schema([*schema, *added], schema.metadata)


def _merged(first: Any, other: Any) -> Any:
    """A schema that holds the rows of both, or None if their columns differ in name or in kind."""
    if first.equals(other):
        return first
    if sorted(first.names) != sorted(set(other.names)) or len(first) != len(other):
        return None
    fields = []
    for field in first:
        pair = [field, other.field(field.name)]
        if field.type != pair[1].type:
            pair = [each.with_type(_plain(each.type)) for each in pair]
        try:
            schemas = [pa.schema([each]) for each in pair]
            fields.append(pa.unify_schemas(schemas, promote_options="permissive")[0])
        except pa.ArrowException:
            return None
    return pa.schema(fields, first.metadata)


def _plain(kind: Any) -> Any:
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    return pa.large_string() if kind == pa.string_view() else kind


def _metadata(stored: Any, written: Any) -> dict[bytes, bytes] | None:
    """The input's metadata, without copies of its schema that no longer describe the output."""
    metadata = dict(stored.metadata or {})
    if written.equals(stored):
        return metadata or None
    kept = {key: value for key, value in metadata.items() if key not in _STORED_SCHEMAS}
    # Spark's is extended if possible, since only it tells Spark that a struct is a vector.
    with suppress(KeyError, TypeError, ValueError):
        known = {each["name"]: each for each in json.loads(metadata[_SPARK_SCHEMA])["fields"]}
        fields = [
            known[field.name] if field in stored else _spark_field(field) for field in written
        ]
        kept[_SPARK_SCHEMA] = json.dumps({"type": "struct", "fields": fields}).encode()
    return kept or None


def _spark_field(field: Any) -> dict[str, Any]:
    """Raises KeyError for a type that we never add."""
    kind: object
    if pa.types.is_struct(field.type):
        kind = {"type": "struct", "fields": list(map(_spark_field, field.type))}
    else:
        kind = {pa.string(): "string", pa.float64(): "double"}[field.type]
    return {"name": field.name, "type": kind, "nullable": True, "metadata": {}}
