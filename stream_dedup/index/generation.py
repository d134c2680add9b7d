"""A sealed generation: a band table in RocksDB, in sorted blocks, behind a filter."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_dedup.index import _filter
from stream_dedup.index._search import Search
from stream_dedup.index.database import Database, number_key
from stream_dedup.index.head import Sealed
from stream_dedup.index.lines import LINE_BYTES, LINE_WORDS, new_lines

_BLOCK, _FILTER = b"b", b"f"
_BLOCK_ENTRIES = 256
_PAGE_LINES = 1024
# A false positive costs a read from RocksDB. With 20 bits a key, about 1 in 4,000 passes;
# folded to 10, 1 in 100.
_FILTER_BITS = 20


class Generation:
    def __init__(self, database: Database, sealed: Sealed) -> None:
        self._database = database
        self.sealed = sealed
        self._lines = new_lines(0)

    @classmethod
    def write(
        cls, database: Database, family: str, first: int, end: int, entries: NDArray[np.uint64]
    ) -> "Generation":
        """Stores the sorted entries of the originals numbered `first` up to `end`."""
        lines = new_lines(2 * (len(entries) * _FILTER_BITS // (16 * LINE_BYTES) + 1))
        _filter.fill(entries, lines)
        blocks = len(entries) // _BLOCK_ENTRIES + 1
        sealed = Sealed(family, first, end, blocks, len(lines), _PAGE_LINES)
        database.add_family(family)
        database.load(family, _items(entries, blocks, lines))
        return cls(database, sealed)

    @property
    def filter_bytes(self) -> int:
        return self.sealed.filter_lines * LINE_BYTES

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
            step = self.sealed.page_lines // (2 if folded else 1)
            for number, first in enumerate(range(0, len(lines), step)):
                page = self._filter_page(number)
                lines[first : first + step] = page[::2] | page[1::2] if folded else page
            self._lines = lines

    def search(self, search: Search) -> None:
        probes = search.still_open(self._passing(search.keys))
        if len(probes):
            blocks = sorted(set(_spread(search.keys[probes], self.sealed.blocks).tolist()))
            keys = [number_key(_BLOCK, block) for block in blocks]
            stored = b"".join(self._database.require(self.sealed.family, keys))
            search.in_sorted(probes, np.frombuffer(stored, np.uint64), self.sealed.first)

    def _passing(self, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        if len(self._lines):
            return _filter.passing(keys, self._lines, len(self._lines), 0)
        total, step, order = self.sealed.filter_lines, self.sealed.page_lines, keys.argsort()
        pages, starts = np.unique(_spread(keys[order], total) // step, return_index=True)
        passing = [order[:0]]
        for page, probes in zip(pages.tolist(), np.split(order, starts)[1:], strict=True):
            lines = self._filter_page(page)
            passing.append(probes[_filter.passing(keys[probes], lines, total, page * step)])
        return np.concatenate(passing)

    def _filter_page(self, page: int) -> NDArray[np.uint64]:
        family, step = self.sealed.family, self.sealed.page_lines
        [stored] = self._database.require(family, [number_key(_FILTER, page)], cache=False)
        lines = min(step, self.sealed.filter_lines - page * step)
        if len(stored) != lines * LINE_BYTES:
            raise self._database.damaged(f"the filter of {family} has the wrong size")
        return np.frombuffer(stored, np.uint64).reshape(lines, LINE_WORDS)


def _items(
    entries: NDArray[np.uint64], blocks: int, lines: NDArray[np.uint64]
) -> Iterator[tuple[bytes, bytes]]:
    # The inverse of _spread, which would need a second copy of the entries.
    lowest_keys = ((np.arange(blocks, dtype=np.uint64) << 32) + (blocks - 1)) // blocks << 32
    starts = entries.searchsorted(lowest_keys.astype(np.uint64)).tolist()
    for block, (start, end) in enumerate(pairwise([*starts, len(entries)])):
        yield number_key(_BLOCK, block), entries[start:end].tobytes()
    for page, start in enumerate(range(0, len(lines), _PAGE_LINES)):
        yield number_key(_FILTER, page), lines[start : start + _PAGE_LINES].tobytes()


def _spread(keys: NDArray[np.uint64], count: int) -> NDArray[np.uint64]:
    """`spread` of _hashing.pxd, for arrays."""
    return (keys >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)
