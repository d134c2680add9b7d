"""Sketches, one or many, and their stored form.

A row is little-endian and of fixed width: the fingerprint (u64), the total weight (f64, zero for
an empty document), the first scale (i32), then the packed samples of each scale. Sample j starts
at bit j * bits, low bit first, and each scale is padded to a whole byte.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import overload

import numpy as np
from numpy.typing import NDArray

from stream_dedup.sketch.settings import SketchSettings

HEADER = struct.Struct("<Qdi")


@dataclass(frozen=True, slots=True)
class Sketch:
    """A small summary of one document, for Sketcher.similarity."""

    settings: SketchSettings = field(repr=False)
    row: bytes = field(repr=False)

    @property
    def fingerprint(self) -> int:
        """Equal for equal weighted sets."""
        return int(HEADER.unpack_from(self.row)[0])

    @property
    def total_weight(self) -> float:
        """Zero for a document without features."""
        return float(HEADER.unpack_from(self.row)[1])

    @property
    def first_scale(self) -> int:
        return int(HEADER.unpack_from(self.row)[2])


class Sketches(Sequence[Sketch]):
    """Many sketches in one array, a row each."""

    def __init__(self, settings: SketchSettings, rows: NDArray[np.uint8]) -> None:
        if rows.dtype != np.uint8 or rows.shape[1:] != (settings.row_bytes,):
            raise ValueError(f"rows must be uint8 of shape (n, {settings.row_bytes})")
        self.settings = settings
        self.rows = np.ascontiguousarray(rows)

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Sketch: ...
    @overload
    def __getitem__(self, index: slice) -> "Sketches": ...
    def __getitem__(self, index: int | slice) -> "Sketch | Sketches":
        if isinstance(index, slice):
            return Sketches(self.settings, self.rows[index])
        return Sketch(self.settings, self.rows[index].tobytes())
