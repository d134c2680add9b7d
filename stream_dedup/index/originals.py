"""A run of originals, as it is held in memory and stored."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_dedup.index import _block

# A row is: time indexed i64 | arrival number i64 | scope hash u64 | the sketch's own row.
# _original.pxd reads the same layout.
SKETCH_OFFSET = 24
_FIRST_SCALE_OFFSET = SKETCH_OFFSET + 16


@dataclass(frozen=True, slots=True)
class Originals:
    rows: NDArray[np.uint8]
    ids: list[bytes]

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, part: slice) -> "Originals":
        return Originals(self.rows[part], self.ids[part])

    def __add__(self, later: "Originals") -> "Originals":
        return Originals(np.concatenate([self.rows, later.rows]), self.ids + later.ids)

    @property
    def times(self) -> NDArray[np.int64]:
        return self.rows[:, :8].view(np.int64)[:, 0]

    @property
    def first_scales(self) -> NDArray[np.int32]:
        return self.rows[:, _FIRST_SCALE_OFFSET : _FIRST_SCALE_OFFSET + 4].view(np.int32)[:, 0]

    def blocks(self, each: int) -> list[bytes]:
        return _block.pack(self.rows, self.ids, each)
