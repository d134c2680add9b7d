"""A sealed segment: a band table in RocksDB, in sorted blocks, behind a filter.

The range of keys is cut into parts, each with its blocks and its share of the filter, so that a
table of any size can be written, merged and searched a part at a time.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_dedup.index import _filter
from stream_dedup.index._search import Search
from stream_dedup.index.database import Database, number_key
from stream_dedup.index.lines import LINE_BYTES, LINE_WORDS, new_lines
from stream_dedup.index.manifest import SegmentInfo

_PART_ENTRIES = 2**15
_BLOCK_ENTRIES = 256
# A false positive costs a read from RocksDB. With 20 bits a key, about 1 in 4,000 passes;
# folded to 10, 1 in 100.
FILTER_BITS = 20


class Segment:
    def __init__(self, database: Database, sealed: SegmentInfo) -> None:
        self._database = database
        self.sealed = sealed
        self._lines = new_lines(0)

    @classmethod
    def write(
        cls,
        database: Database,
        family: str,
        older: Sequence["Segment"],
        numbers: range,
        entries: NDArray[np.uint64],
    ) -> "Segment":
        """Merges the sorted entries of these originals with the segments just before them."""
        count = len(entries) + sum(each.sealed.entries for each in older)
        parts = count // _PART_ENTRIES + 1
        sealed = SegmentInfo(
            family,
            first=older[0].sealed.first if older else numbers.start,
            end=numbers.stop,
            entries=count,
            parts=parts,
            part_blocks=count // parts // _BLOCK_ENTRIES + 1,
            part_lines=2 * (count // parts * FILTER_BITS // (16 * LINE_BYTES) + 1),
        )

        def items() -> Iterator[tuple[bytes, bytes]]:
            for part in range(parts):
                sources = [(each._around(part, parts), each.sealed.first) for each in older]
                runs = [
                    _within(run, part, parts) + np.uint64(first - sealed.first)
                    for run, first in [*sources, (entries, numbers.start)]
                ]
                yield from _part_items(sealed, part, np.sort(np.concatenate(runs), kind="stable"))

        database.add_family(family)
        database.load(family, items())
        return cls(database, sealed)

    @property
    def filter_bytes(self) -> int:
        return self.sealed.parts * self.sealed.part_lines * LINE_BYTES

    @property
    def memory_bytes(self) -> int:
        return self._lines.nbytes

    def hold_filter(self, size: int) -> None:
        """Keeps the filter in `size` bytes: all of `filter_bytes`, half of it, or none."""
        if size == self.memory_bytes:
            return
        self._lines = new_lines(0)
        if size:
            lines, folded = new_lines(size // LINE_BYTES), size < self.filter_bytes
            for part, held in enumerate(np.split(lines, self.sealed.parts)):
                bloom = self._filter_part(part)
                held[:] = bloom[::2] | bloom[1::2] if folded else bloom
            self._lines = lines

    def search(self, search: Search) -> None:
        probes = search.still_open(self._passing(search.keys))
        if len(probes):
            blocks = sorted(set(_spread(search.keys[probes], self.sealed.blocks).tolist()))
            search.in_sorted(probes, self._blocks(blocks, cache=True), self.sealed.first)

    def _passing(self, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        if len(self._lines):
            return _filter.passing(keys, self._lines, len(self._lines), 0)
        step, order = self.sealed.part_lines, keys.argsort()
        parts, starts = np.unique(_spread(keys[order], self.sealed.parts), return_index=True)
        passing = [order[:0]]
        for part, probes in zip(parts.tolist(), np.split(order, starts)[1:], strict=True):
            bloom, total = self._filter_part(part), self.sealed.parts * step
            passing.append(probes[_filter.passing(keys[probes], bloom, total, part * step)])
        return np.concatenate(passing)

    def _around(self, part: int, parts: int) -> NDArray[np.uint64]:
        """The blocks that cover one of `parts` equal ranges of keys."""
        total = self.sealed.blocks
        end = min(total, (part + 1) * total // parts + 1)
        return self._blocks(range(part * total // parts, end), cache=False)

    def _blocks(self, blocks: Sequence[int], *, cache: bool) -> NDArray[np.uint64]:
        keys = [_block_key(block // self.sealed.part_blocks, block) for block in blocks]
        stored = self._database.require(self.sealed.family, keys, cache=cache)
        return np.frombuffer(b"".join(stored), np.uint64)

    def _filter_part(self, part: int) -> NDArray[np.uint64]:
        [stored] = self._database.require(self.sealed.family, [_part_key(part)], cache=False)
        if len(stored) != self.sealed.part_lines * LINE_BYTES:
            raise self._database.damaged(f"the filter of {self.sealed.family} has the wrong size")
        return np.frombuffer(stored, np.uint64).reshape(-1, LINE_WORDS)


def _part_items(
    sealed: SegmentInfo, part: int, entries: NDArray[np.uint64]
) -> Iterator[tuple[bytes, bytes]]:
    bloom = new_lines(sealed.part_lines)
    _filter.fill(entries, bloom, sealed.parts * len(bloom), part * len(bloom))
    yield _part_key(part), bloom.tobytes()
    blocks = range(part * sealed.part_blocks, (part + 1) * sealed.part_blocks)
    starts = [_start(entries, block, sealed.blocks) for block in blocks]
    for block, (start, end) in zip(blocks, pairwise([*starts, len(entries)]), strict=True):
        yield _block_key(part, block), entries[start:end].tobytes()


def _part_key(part: int) -> bytes:
    return number_key(b"", part)


def _block_key(part: int, block: int) -> bytes:
    return number_key(_part_key(part), block)


def _spread(keys: NDArray[np.uint64], count: int) -> NDArray[np.uint64]:
    """Which of `count` equal ranges each key is in: `spread` of _hashing.pxd, for arrays."""
    return (keys >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)


def _start(entries: NDArray[np.uint64], place: int, count: int) -> int:
    """Where the sorted entries reach that one of `count` equal ranges."""
    if place == count:
        return len(entries)
    return int(entries.searchsorted(np.uint64(((place << 32) + count - 1) // count << 32)))


def _within(entries: NDArray[np.uint64], place: int, count: int) -> NDArray[np.uint64]:
    return entries[_start(entries, place, count) : _start(entries, place + 1, count)]
