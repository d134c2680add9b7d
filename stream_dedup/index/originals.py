"""The stored originals, by document number: the truth that the segments are derived from.

They are stored in blocks of eight to a RocksDB key, which halves the cost of writing them. Each
span of numbers has its own column family, so that expiry deletes files and never rewrites any.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from stream_dedup.index._native import SKETCH_OFFSET, pack_blocks, pick_from_blocks
from stream_dedup.index.database import DEFAULT, Database, number_key
from stream_dedup.index.manifest import Manifest, Span

_PER_BLOCK = 8
_SCAN_STEP = 4096
_FIRST_SCALE_OFFSET = SKETCH_OFFSET + 16
_SMALL_SPAN = 2**17
_SPANS_PER_WINDOW = 4  # so expired originals take at most a quarter more disk
WORTH_CLOSING = 8192
"""A span or segment that has begun to expire takes no more originals once it has this many.

Closing it sooner would not pay: to create and drop a column family takes tens of milliseconds.
"""


@dataclass(frozen=True, slots=True)
class Originals:
    """Some originals, as columns. `Row` in _native.pyx is the layout of a row."""

    rows: NDArray[np.uint8]
    ids: list[bytes]
    sources: NDArray[np.uint64]
    """Hashes, with zero for none."""

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, part: slice) -> "Originals":
        return Originals(self.rows[part], self.ids[part], self.sources[part])

    def __add__(self, later: "Originals") -> "Originals":
        return Originals(
            np.concatenate([self.rows, later.rows]),
            self.ids + later.ids,
            np.concatenate([self.sources, later.sources]),
        )

    @property
    def times(self) -> NDArray[np.int64]:
        return self.rows[:, :8].view(np.int64)[:, 0]

    @property
    def first_scales(self) -> NDArray[np.int32]:
        return self.rows[:, _FIRST_SCALE_OFFSET : _FIRST_SCALE_OFFSET + 4].view(np.int32)[:, 0]

    def blocks(self, per_block: int = _PER_BLOCK) -> list[bytes]:
        return pack_blocks(self.rows, self.ids, self.sources, per_block)


class Store:
    """Appends originals, reads them by number, and drops the spans that have expired."""

    def __init__(self, database: Database, manifest: Manifest) -> None:
        self._database = database
        self._manifest = manifest
        self.width = SKETCH_OFFSET + manifest.sketch_bytes
        self.nothing = Originals(np.empty((0, self.width), np.uint8), [], np.empty(0, np.uint64))
        self._unfinished_block = self.nothing
        if manifest.spans:
            count = (manifest.end - manifest.spans[-1].first) % _PER_BLOCK
            self._unfinished_block = self.get(range(manifest.end - count, manifest.end))
        # The times of the next few thousand originals to expire, and the number of the first.
        self._expiring_times, self._expiring_first = np.empty(0, np.int64), 0

    def get(self, numbers: Sequence[int]) -> Originals:
        """The originals with these numbers, which must ascend."""
        if not numbers:
            return self.nothing
        spans, wanted = self._manifest.spans, np.array(numbers, np.int64)
        firsts = np.array([span.first for span in spans])
        in_span = firsts.searchsorted(wanted, "right") - 1
        in_block, positions = np.divmod(wanted - firsts[in_span], _PER_BLOCK)
        opens_block = np.diff(wanted - positions, prepend=-1) > 0
        to_read = zip(in_span[opens_block].tolist(), in_block[opens_block].tolist(), strict=True)
        blocks = []
        for span, group in groupby(to_read, itemgetter(0)):
            keys = [number_key(b"", block) for _, block in group]
            blocks += self._database.require(spans[span].family, keys)
        try:
            which = opens_block.cumsum() - 1
            return Originals(*pick_from_blocks(blocks, self.width, which, positions))
        except ValueError as error:
            raise self._database.damaged(f"a block of originals is corrupt: {error}") from None

    def scan(self, numbers: Sequence[int]) -> Iterator[Originals]:
        """As `get`, a few thousand at a time."""
        for start in range(0, len(numbers), _SCAN_STEP):
            yield self.get(numbers[start : start + _SCAN_STEP])

    def append(self, originals: Originals) -> None:
        manifest = self._manifest
        if self._needs_new_span():
            self._start_span()
        span = manifest.spans[-1]
        room = _PER_BLOCK - len(self._unfinished_block)
        filled, rest = self._unfinished_block + originals[:room], originals[room:]
        first_block = (manifest.end - span.first) // _PER_BLOCK
        blocks = enumerate(filled.blocks() + rest.blocks(), first_block)
        self._database.write(span.family, [(number_key(b"", at), block) for at, block in blocks])
        last = rest or filled
        self._unfinished_block = last[len(last) - len(last) % _PER_BLOCK :]
        for scale, count in Counter(originals.first_scales.tolist()).items():
            span.per_scale[scale] = span.per_scale.get(scale, 0) + count
        manifest.end += len(originals)

    def _needs_new_span(self) -> bool:
        manifest = self._manifest
        if not manifest.spans:
            return True
        first = manifest.spans[-1].first
        if manifest.first_live > first:
            return manifest.end - first >= WORTH_CLOSING
        in_window = manifest.end - manifest.first_live
        return manifest.end - first >= max(_SMALL_SPAN, in_window // _SPANS_PER_WINDOW)

    def _start_span(self) -> None:
        manifest = self._manifest
        if manifest.spans:
            # RocksDB deletes a log file only when every family that wrote to it has been flushed.
            self._database.flush(manifest.spans[-1].family)
            self._database.flush(DEFAULT)
        manifest.spans.append(Span(manifest.name_family("originals"), manifest.end))
        self._database.add_family(manifest.spans[-1].family)
        self._unfinished_block = self.nothing

    def expire(self) -> bool:
        """Takes the spans that hold nothing live out of the manifest. Says if there were any."""
        spans, before = self._manifest.spans, len(self._manifest.spans)
        while len(spans) > 1 and spans[1].first <= self._manifest.first_live:
            del spans[0]
        return len(spans) < before

    def first_after(self, cutoffs: NDArray[np.int64]) -> NDArray[np.int64]:
        """For each of the ascending cutoffs, the first number indexed after it, or the end.

        The clock never goes back, so the expired originals are always the lowest numbers. Given
        this number, one comparison tells whether an entry of a segment is in the window.
        """
        end = self._manifest.end
        firsts = np.full(len(cutoffs), end, np.int64)
        done, number = 0, self._manifest.first_live
        while done < len(cutoffs) and number < end:
            times = self._times_from(number)
            expired = times.searchsorted(cutoffs[done:], "right")
            found = int(expired.searchsorted(len(times)))
            firsts[done : done + found] = number + expired[:found]
            done += found
            if done < len(cutoffs):
                number = self._gallop(number + len(times), int(cutoffs[done]))
        return firsts

    def _times_from(self, number: int) -> NDArray[np.int64]:
        if not 0 <= number - self._expiring_first < len(self._expiring_times):
            self._expiring_times = next(self.scan(range(number, self._manifest.end))).times.copy()
            self._expiring_first = number
        return self._expiring_times[number - self._expiring_first :]

    def _gallop(self, number: int, cutoff: int) -> int:
        """`first_after` by search, so that a leap of the clock does not read all that it passes."""

        def time_of(number: int) -> int:
            return int(self.get([number]).times[0])

        end, stride = self._manifest.end, 1
        while number + stride < end and time_of(number + stride) <= cutoff:
            stride *= 4
        return bisect_right(range(end), cutoff, number, min(number + stride, end), key=time_of)
