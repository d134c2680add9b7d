"""What can change about a stored original: it may be deleted, or have its window renewed.

Neither touches its row or its entries in the segments, which are written once.
"""

from collections.abc import Iterable, Sequence
from itertools import count

import msgspec
import numpy as np

from stream_dedup.index.database import DEFAULT, Change, Database, number_key
from stream_dedup.index.manifest import Manifest

_DELETED = b"deleted"
_RENEWED = b"renewed"
_UNDO = b"undo"
_CHUNK_BYTES = 512
_FEW_NUMBERS = 100


class Deletions:
    """A bit for each document number from `first` on, low bit first. Past its end, none is set.

    It is in memory whole. A commit writes the chunks that have changed.
    """

    def __init__(self, database: Database, manifest: Manifest) -> None:
        self._database = database
        self._manifest = manifest
        self._per_chunk = 8 * _CHUNK_BYTES
        self._changed: set[int] = set()
        self.first = 0
        self.bitmap = np.zeros(0, np.uint8)
        if manifest.deleted:
            self._load()

    def _load(self) -> None:
        manifest, size = self._manifest, self._per_chunk
        chunks = range(manifest.first_live // size, -(-manifest.deleted_end // size))
        stored = self._database.get(DEFAULT, [number_key(_DELETED, chunk) for chunk in chunks])
        self.first = chunks.start * size
        joined = bytearray().join(chunk or bytes(_CHUNK_BYTES) for chunk in stored)
        self.bitmap = np.frombuffer(joined, np.uint8)
        if self._count(manifest.first_live, manifest.end) != manifest.deleted:
            raise self._database.damaged("its list of forgotten originals is corrupt")

    def undeleted(self, numbers: Iterable[int]) -> list[int]:
        """Those of the numbers that are in the window and not deleted."""
        # There are often only one or two, for which numpy takes ten times as long.
        first_live, first, bitmap = self._manifest.first_live, self.first, self.bitmap.data
        end = first + 8 * len(bitmap)
        return [
            n
            for n in numbers
            if n >= first_live and (n >= end or not bitmap[n - first >> 3] >> (n - first & 7) & 1)
        ]

    def count_undeleted(self, numbers: Sequence[int]) -> int:
        if len(numbers) < _FEW_NUMBERS:
            return len(self.undeleted(numbers))
        array = np.asarray(numbers)
        bits = array[array >= self._manifest.first_live] - self.first
        covered = bits[bits < 8 * len(self.bitmap)]
        return len(bits) - int((self.bitmap[covered >> 3] >> (covered & 7) & 1).sum())

    def numbers(self) -> list[int]:
        """The deleted ones in the window."""
        places = self.bitmap.nonzero()[0]
        rows, bits = np.unpackbits(self.bitmap[places, None], axis=1, bitorder="little").nonzero()
        numbers = self.first + 8 * places[rows] + bits
        return list(numbers[numbers >= self._manifest.first_live].tolist())

    def add(self, numbers: Sequence[int]) -> None:
        manifest = self._manifest
        new = self.undeleted(sorted(set(numbers)))
        if not new:
            return
        if not len(self.bitmap):
            self.first = manifest.first_live - manifest.first_live % self._per_chunk
        last = (new[-1] - self.first) // 8
        if last >= len(self.bitmap):
            # An eighth more than is needed, so that a growing bitmap is seldom copied.
            size = (last * 9 // 8 // _CHUNK_BYTES + 1) * _CHUNK_BYTES
            self.bitmap = np.pad(self.bitmap, (0, size - len(self.bitmap)))
        bitmap = self.bitmap.data
        for number in new:
            place, bit = divmod(number - self.first, 8)
            bitmap[place] |= 1 << bit
            self._changed.add(number // self._per_chunk)
        manifest.deleted += len(new)
        manifest.deleted_end = max(manifest.deleted_end, new[-1] + 1)

    def expire(self, first: int, end: int) -> None:
        """The numbers from `first` up to `end` have just left the window."""
        if len(self.bitmap) and first < end:
            self._manifest.deleted -= self._count(first, end)
            chunks = (end - self.first) // self._per_chunk
            self.bitmap = self.bitmap[chunks * _CHUNK_BYTES :]
            self.first += chunks * self._per_chunk

    def _count(self, first: int, end: int) -> int:
        first, end = first - self.first, end - self.first
        bits = int.from_bytes(self.bitmap[first // 8 : end // 8 + 1].tobytes(), "little")
        bits >>= first % 8
        return bits.bit_count() - (bits >> end - first).bit_count()

    def commit_changes(self) -> list[Change]:
        if not self._changed:
            return []
        changed, self._changed = self._changed, set()
        starts = {chunk: (chunk * self._per_chunk - self.first) // 8 for chunk in changed}
        return [
            (number_key(_DELETED, chunk), self.bitmap[start : start + _CHUNK_BYTES].tobytes())
            for chunk, start in starts.items()
            if start >= 0
        ]

    def discard_before(self, number: int) -> None:
        end = number_key(_DELETED, number // self._per_chunk)
        self._database.delete_range(DEFAULT, _DELETED, end)


class Renewals:
    """When each renewed original was last matched: one small row, overwritten.

    There may be too many to hold until the commit, so they are written at once. Each write leaves
    an undo record, which the commit deletes, and which the next opening applies if it finds it.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._undo_records = 0
        left = next(record for record in count() if self._undo_record(record) is None)
        for record in reversed(range(left)):
            undo = msgspec.msgpack.decode(self._undo_record(record) or b"", type=list[Change])
            database.write(DEFAULT, [*undo, (number_key(_UNDO, record), None)])

    def get(self, numbers: Sequence[int], otherwise: Sequence[int]) -> list[int]:
        stored = self._database.get(DEFAULT, [number_key(_RENEWED, n) for n in numbers])
        return [
            time if value is None else int.from_bytes(value, "little", signed=True)
            for value, time in zip(stored, otherwise, strict=True)
        ]

    def set(self, times: dict[int, int]) -> None:
        keys = [number_key(_RENEWED, number) for number in times]
        undo = msgspec.msgpack.encode([*zip(keys, self._database.get(DEFAULT, keys), strict=True)])
        values = [time.to_bytes(8, "little", signed=True) for time in times.values()]
        self._database.write(
            DEFAULT,
            [(number_key(_UNDO, self._undo_records), undo), *zip(keys, values, strict=True)],
        )
        self._undo_records += 1

    def commit_changes(self) -> list[Change]:
        if not self._undo_records:
            return []
        records, self._undo_records = self._undo_records, 0
        return [(number_key(_UNDO, record), None) for record in range(records)]

    def discard_before(self, number: int) -> None:
        self._database.delete_range(DEFAULT, _RENEWED, number_key(_RENEWED, number))

    def _undo_record(self, record: int) -> bytes | None:
        return self._database.get(DEFAULT, [number_key(_UNDO, record)])[0]
