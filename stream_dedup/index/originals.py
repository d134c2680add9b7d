"""A run of originals, as it is held in memory and stored."""

from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

# A row is: time indexed i64 | arrival number i64 | scope hash u64 | the sketch's own row.
# _original.pxd reads the same layout.
SKETCH_OFFSET = 24
_FIRST_SCALE_OFFSET = SKETCH_OFFSET + 16

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(tuple[memoryview, list[bytes]]).decode


@dataclass(frozen=True, slots=True)
class Originals:
    rows: NDArray[np.uint8]
    ids: list[bytes]

    @classmethod
    def join(cls, runs: list[tuple[memoryview, list[bytes]]], width: int) -> "Originals":
        rows = np.frombuffer(b"".join([rows for rows, _ in runs]), np.uint8)
        return cls(rows.reshape(-1, width), [id for _, ids in runs for id in ids])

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

    def pack_whole(self) -> bytes:
        return _encode((self.rows.reshape(-1).data, self.ids))

    def pack(self, each: int) -> list[bytes]:
        """Pages of `each` originals; the last may have fewer."""
        width, flat = self.rows.shape[1], self.rows.reshape(-1).data
        return [
            _encode((flat[first * width : (first + each) * width], self.ids[first : first + each]))
            for first in range(0, len(self), each)
        ]


def unpack(page: bytes, width: int) -> tuple[memoryview, list[bytes]]:
    """The rows and ids of a page. Raises ValueError if it is not one."""
    rows, ids = _decode(page)
    if len(rows) != len(ids) * width:
        raise ValueError(f"{len(ids)} ids come with {len(rows)} bytes of rows")
    return rows, ids
