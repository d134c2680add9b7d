"""Sketches, one or many, and their stored form.

A row is little-endian and of fixed width: the fingerprint (u64), the total weight (f64, zero for
an empty document), the first scale (i32), then the packed samples of each scale. Sample j starts
at bit j * bits, low bit first, and each scale is padded to a whole byte. The bytes of any guards
follow (see sketch_document.h). After that fixed width come the optional parts of parts.py.

On its own, a sketch is stored as MAGIC, the format version (u8), the settings' digest (8 bytes)
and the row, in the lowest version that can hold it. Version 1 has no parts, version 2 only a
heading without its mark, and version 3 any.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import add
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features.document import HEAVIEST, LIGHTEST
from stream_dedup.migrations.sketches import marked, sketches_state
from stream_dedup.sketch.parts import PART_BYTES, Part, split_parts
from stream_dedup.sketch.settings import SketchSettings

HEADER = struct.Struct("<Qdi")
MAGIC = b"SDS"
VERSION = 3


@dataclass(frozen=True)
class Sketch:
    """A small summary of one document, for Sketcher.similarity."""

    settings: SketchSettings = field(repr=False)
    row: bytes = field(repr=False)
    """With its parts."""

    @property
    def parts(self) -> dict[Part, bytes]:
        return split_parts(self.row[self.settings.row_bytes :])

    @property
    def fingerprint(self) -> int:
        """Equal for equal weighted sets in which the guards, if any, see no difference."""
        return int(HEADER.unpack_from(self.row)[0])

    @property
    def total_weight(self) -> float:
        """Zero for a document without features."""
        return float(HEADER.unpack_from(self.row)[1])

    @property
    def first_scale(self) -> int:
        return int(HEADER.unpack_from(self.row)[2])

    def to_bytes(self) -> bytes:
        """For Sketcher.from_bytes."""
        version, row, parts = 3, self.row, self.parts
        if parts.keys() <= {Part.HEADING}:
            version = 1 + len(parts)
            row = row[: self.settings.row_bytes] + b"".join(parts.values())
        return MAGIC + bytes([version]) + self.settings.digest + row

    def __getstate__(self) -> tuple[SketchSettings, bytes]:
        return self.settings, self.row

    def __setstate__(self, state: tuple[SketchSettings, bytes]) -> None:
        settings, row = state
        width = settings.row_bytes
        vars(self).update(settings=settings, row=row[:width] + marked(row[width:]))


def decode(settings: SketchSettings, data: bytes) -> Sketch:
    magic, version, digest, row = data[:3], data[3:4], data[4:12], data[12:]
    if magic != MAGIC or not row:
        raise DocumentError("these bytes are not a sketch")
    if not 1 <= version[0] <= VERSION:
        raise DocumentError(
            f"the sketch has format {version[0]}, and this release reads up to {VERSION}"
        )
    if digest != settings.digest:
        raise SettingsError("the sketch was made with other settings")
    width = settings.row_bytes
    expected = width + (PART_BYTES[Part.HEADING] if version[0] == 2 else 0)
    if len(row) < expected or (len(row) > expected and version[0] < 3):
        raise DocumentError(f"the sketch has {len(data)} bytes, not {12 + expected}")
    sketch = Sketch(settings, row[:width] + marked(row[width:]))
    try:
        is_whole = sketch.to_bytes() == data
    except ValueError:
        is_whole = False
    _, weight, scale = HEADER.unpack_from(row)
    possible = LIGHTEST / 2 < weight < HEAVIEST * 2**32 and scale == settings.first_scale(weight)
    if not is_whole or (any(row) and not possible):
        raise DocumentError("the sketch is damaged")
    return sketch


class Sketches(Sequence[Sketch]):
    """Many sketches in one array, a row each. A bytearray is taken as the rows joined."""

    _buffer: NDArray[np.uint8] | bytearray  # what the index reads
    _parts: list[bytes] | None = None  # each one's, unless none has any

    def __init__(self, settings: SketchSettings, rows: NDArray[np.uint8] | bytearray) -> None:
        self.settings = settings
        self.rows = rows

    @property
    def rows(self) -> NDArray[np.uint8]:
        """Made only when it is asked for, since an array costs as much as a short document."""
        if isinstance(rows := self._buffer, bytearray):
            rows = self._buffer = np.asarray(rows).reshape(self._count, self.settings.row_bytes)
        return rows

    @rows.setter
    def rows(self, rows: NDArray[np.uint8] | bytearray) -> None:
        width = self.settings.row_bytes
        if isinstance(rows, bytearray) and not len(rows) % width:
            self._count = len(rows) // width
        elif isinstance(rows, np.ndarray) and rows.dtype == np.uint8 and rows.shape[1:] == (width,):
            self._count, rows = len(rows), np.ascontiguousarray(rows)
        else:
            raise ValueError(f"rows must be uint8 of shape (n, {width})")
        self._buffer = rows
        if self._parts and len(self._parts) != self._count:
            self._parts = None

    # Users store pickles, so those hold `rows`, however the rows are kept in memory.
    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"rows": self.rows}
        del state["_buffer"], state["_count"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(sketches_state(state))
        self.rows = vars(self).pop("rows")

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> Sketch: ...
    @overload
    def __getitem__(self, index: slice) -> "Sketches": ...
    def __getitem__(self, index: int | slice) -> "Sketch | Sketches":
        if isinstance(index, slice):
            part = Sketches(self.settings, self.rows[index])
            part._parts = self._parts and self._parts[index]
            return part
        parts = self._parts[index] if self._parts else b""
        return Sketch(self.settings, self.rows[index].tobytes() + parts)


def split_rows(sketches: Sketches) -> list[bytes]:
    """The `row` of each sketch, quickly."""
    rows: list[bytes] = sketches.rows.view(f"V{sketches.settings.row_bytes}").ravel().tolist()
    return list(map(add, rows, sketches._parts)) if sketches._parts else rows


def join_rows(settings: SketchSettings, rows: Sequence[bytes]) -> Sketches:
    """The reverse of `split_rows`. Raises ValueError for a row that is too short."""
    width, lengths = settings.row_bytes, set(map(len, rows))
    if lengths <= {width}:
        return Sketches(settings, bytearray().join(rows))
    if min(lengths) < width:
        raise ValueError(f"a sketch's row must be {width} bytes")
    sketches = Sketches(settings, bytearray().join(row[:width] for row in rows))
    sketches._parts = [row[width:] for row in rows]
    return sketches
