"""The segments, which lead from a key to the document numbers that have it.

Each covers a run of numbers. The newest is open, and in memory. When it is full it is sealed:
written to RocksDB in bulk, merged with the small ones before it, and never changed again.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_dedup.index._native import (
    LINE_BYTES,
    MOST_OFFSETS,
    BandTable,
    IdTable,
    Keys,
    Search,
    fill_bloom,
    id_keys,
    new_lines,
    pass_bloom,
    ranges_of,
)
from stream_dedup.index.database import Database, number_key
from stream_dedup.index.manifest import Manifest, SegmentInfo
from stream_dedup.index.originals import WORTH_CLOSING, Originals
from stream_dedup.index.sizing import Budget

Entries = NDArray[np.uint64]
"""Each is a key and an offset from its segment's first number; see _native.pyx."""

# The open segment.
_SLOTS_PER_ENTRY = 4 / 3
_FIRST_SLOTS = 2**14
_GROWTH = 4
_ID_TABLE_BYTES = 20  # for each original, at most
# Each sealed segment costs every document a look at its Bloom filter. Each original in the open
# one costs 200 bytes, and a read on opening. To keep both small, it grows with the index.
_SMALL_SEGMENT = 2**18
_SEGMENT_SHARE = 3
_LARGEST_SEGMENT = MOST_OFFSETS // 2

# Merges are limited, since one holds up the stream, and since a Bloom filter that does not fit in
# memory is of little use.
_LARGEST_MERGE = MOST_OFFSETS // 4
_MERGED_FILTERS_THAT_FIT = 2

# Sealed segments.
_PART_ENTRIES = 2**15
_BLOCK_ENTRIES = 256
# A false positive costs a read from RocksDB. With 20 bits a key, about 1 in 4,000 passes; with the
# filter folded to half its size, 1 in 100.
_BLOOM_BITS = 20


class Segments:
    """Decides when to seal and what to merge. `end` is the next document number to be added."""

    def __init__(self, database: Database, manifest: Manifest, keys: Keys, budget: Budget) -> None:
        self._database = database
        self._manifest = manifest
        self._keys = keys
        self._budget = budget
        self._sealed = [SealedSegment(database, info) for info in manifest.segments]
        self._share_out_bloom_memory()
        self.start_at(max([manifest.first_live, *(info.end for info in manifest.segments)]))

    def start_at(self, number: int) -> None:
        """Opens an empty segment."""
        self._first = self.end = number
        self._bands, self._ids = BandTable(0), IdTable()
        self._choose_capacity()

    def add(self, originals: Originals) -> None:
        while originals:
            if self._is_due():
                self._seal()
            held = self.end - self._first
            room = self._capacity - held
            fitting, originals = originals[:room], originals[room:]
            self._reserve(held + len(fitting))
            self._bands.add(self._keys.entries(fitting.rows, held))
            self._ids.add(id_keys(fitting.ids))
            self.end += len(fitting)

    def search(self, search: Search) -> None:
        search.in_table(self._bands, self._first)
        for segment in reversed(self._sealed):
            segment.search(search)

    def find_ids(self, ids: list[bytes]) -> NDArray[np.int64]:
        """The numbers that have these ids, in no order. Keys collide, so a few may have others."""
        keys = np.unique(id_keys(ids))
        sealed = [segment.find(keys) for segment in self._sealed]
        return np.concatenate([*sealed, self._first + self._ids.find(keys)])

    def expire(self) -> None:
        sealed, before = self._sealed, len(self._sealed)
        while sealed and sealed[0].info.end <= self._manifest.first_live:
            del sealed[0], self._manifest.segments[0]
        if len(sealed) < before:
            self._share_out_bloom_memory()

    def resize(self, budget: Budget) -> None:
        self._budget = budget
        self._choose_capacity()
        if self._open_bytes() > budget.open_segment + LINE_BYTES:
            self._seal()
        self._share_out_bloom_memory()

    def memory_bytes(self) -> int:
        return self._open_bytes() + sum(segment.memory_bytes for segment in self._sealed)

    def _open_bytes(self) -> int:
        return self._bands.slots.nbytes + self._ids.nbytes

    def _choose_capacity(self) -> None:
        each = 8 * _SLOTS_PER_ENTRY * self._keys.per_original + _ID_TABLE_BYTES
        earlier = self._first - self._manifest.first_live
        wanted = max(_SMALL_SEGMENT, earlier // _SEGMENT_SHARE)
        self._capacity = min(int(self._budget.open_segment / each), wanted, _LARGEST_SEGMENT)

    def _is_due(self) -> bool:
        held, expiring = self.end - self._first, self._manifest.first_live > self._first
        return held >= self._capacity or (expiring and held >= WORTH_CLOSING)

    def _reserve(self, originals: int) -> None:
        """Grows the band table, if it must, to hold so many."""

        def slots_for(originals: int) -> int:
            return int(originals * self._keys.per_original * _SLOTS_PER_ENTRY)

        if slots_for(originals) >= len(self._bands.slots):
            # Its sizes are the full one divided by powers of _GROWTH, so that the table it grows
            # from is never nearly as large. A large index will fill it, and takes it whole at once.
            size, enough = slots_for(self._capacity), slots_for(max(originals, self._manifest.live))
            while size // _GROWTH >= max(enough, _FIRST_SLOTS):
                size //= _GROWTH
            smaller, self._bands = self._bands, BandTable(size)
            self._bands.add(smaller.slots)

    def _seal(self) -> None:
        if self.end > self._manifest.first_live:
            kept = len(self._sealed) - self._count_to_merge()
            self._sealed[kept:] = [
                SealedSegment.write(
                    self._database,
                    self._manifest.name_family("bands"),
                    range(self._first, self.end),
                    [self._bands.drain(), self._ids.sorted_entries()],
                    merged=self._sealed[kept:],
                )
            ]
            self._manifest.segments = [segment.info for segment in self._sealed]
        self.start_at(self.end)
        self._share_out_bloom_memory()

    def _count_to_merge(self) -> int:
        """How many of the newest segments to merge into the one being sealed.

        A segment joins only if it is no larger than everything newer, so each entry is rewritten
        about log n times. One that has begun to expire does not join.
        """
        bloom_bytes = (self._keys.per_original + 1) * _BLOOM_BITS // 8
        affordable = self._budget.bloom_filters // _MERGED_FILTERS_THAT_FIT // bloom_bytes
        lowest = max(self._manifest.first_live, self.end - min(affordable, _LARGEST_MERGE))
        count, first = 0, self._first
        for info in reversed(self._manifest.segments):
            if info.first < lowest or first - info.first > self.end - first:
                break
            count, first = count + 1, info.first
        return count

    def _share_out_bloom_memory(self) -> None:
        """Newest first: a folded filter for as many as fit, then whole ones with what is left."""
        segments, room = self._sealed[::-1], self._budget.bloom_filters
        sizes = [0] * len(segments)
        for _ in ("folded", "whole"):
            for place, segment in enumerate(segments):
                if segment.bloom_bytes // 2 <= room:
                    room -= segment.bloom_bytes // 2
                    sizes[place] += segment.bloom_bytes // 2
        # Those that shrink go first, to make room for the others.
        plan = zip(segments, sizes, strict=True)
        for segment, size in sorted(plan, key=lambda step: step[1] > step[0].memory_bytes):
            segment.hold_bloom(size)


class SealedSegment:
    """Sorted entries in RocksDB, in blocks, behind a Bloom filter.

    The range of keys is cut into equal parts, each with its blocks and its lines of the filter, so
    that a segment of any size can be written, merged and searched a part at a time.
    """

    def __init__(self, database: Database, info: SegmentInfo) -> None:
        self._database = database
        self.info = info
        self._bloom = new_lines(0)

    @classmethod
    def write(
        cls,
        database: Database,
        family: str,
        numbers: range,
        runs: Sequence[Entries],
        *,
        merged: Sequence["SealedSegment"],
    ) -> "SealedSegment":
        """From sorted runs of the entries of `numbers`, and the segments just before them."""
        count = sum(map(len, runs)) + sum(each.info.entries for each in merged)
        parts = count // _PART_ENTRIES + 1
        info = SegmentInfo(
            family,
            first=merged[0].info.first if merged else numbers.start,
            end=numbers.stop,
            entries=count,
            parts=parts,
            part_blocks=count // parts // _BLOCK_ENTRIES + 1,
            part_lines=2 * (count // parts * _BLOOM_BITS // (16 * LINE_BYTES) + 1),  # even, to fold
        )

        def items() -> Iterator[tuple[bytes, bytes]]:
            for part in range(parts):
                inputs = [(each._covering(part, parts), each.info.first) for each in merged]
                inputs += [(run, numbers.start) for run in runs]
                pieces = [
                    _in_range(entries, part, parts) + np.uint64(first - info.first)
                    for entries, first in inputs
                ]
                yield from _part_items(info, part, np.sort(np.concatenate(pieces), kind="stable"))

        database.add_family(family)
        database.load(family, items())
        return cls(database, info)

    @property
    def bloom_bytes(self) -> int:
        return self.info.parts * self.info.part_lines * LINE_BYTES

    @property
    def memory_bytes(self) -> int:
        return self._bloom.nbytes

    def hold_bloom(self, size: int) -> None:
        """Keeps the Bloom filter in `size` bytes: all of `bloom_bytes`, half of it, or none."""
        if size == self.memory_bytes:
            return
        self._bloom = new_lines(0)
        if size:
            bloom, folded = new_lines(size // LINE_BYTES), size < self.bloom_bytes
            for part, held in enumerate(np.split(bloom, self.info.parts)):
                lines = self._bloom_lines(part)
                held[:] = lines[::2] | lines[1::2] if folded else lines
            self._bloom = bloom

    def search(self, search: Search) -> None:
        probes = search.unfinished(self._may_hold(search.keys))
        if len(probes):
            search.in_sorted(probes, self._blocks_with(search.keys[probes]), self.info.first)

    def find(self, keys: Entries) -> NDArray[np.int64]:
        """The numbers of all the entries with these keys."""
        keys = keys[self._may_hold(keys)]
        entries, last_offset = self._blocks_with(keys), np.uint64(MOST_OFFSETS - 1)
        starts = entries.searchsorted(keys)
        counts = entries.searchsorted(keys | last_offset, "right") - starts
        places = np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
        return np.array(entries[places] & last_offset, np.int64) + self.info.first

    def _may_hold(self, keys: Entries) -> NDArray[np.int64]:
        """The positions of the keys that pass the Bloom filter, which may have to be read."""
        if len(self._bloom):
            return pass_bloom(keys, self._bloom, len(self._bloom), 0)
        step, order = self.info.part_lines, keys.argsort()
        parts, starts = np.unique(ranges_of(keys[order], self.info.parts), return_index=True)
        passing = [order[:0]]
        for part, probes in zip(parts.tolist(), np.split(order, starts)[1:], strict=True):
            lines, total = self._bloom_lines(part), self.info.parts * step
            passing.append(probes[pass_bloom(keys[probes], lines, total, part * step)])
        return np.concatenate(passing)

    def _blocks_with(self, keys: Entries) -> Entries:
        return self._blocks(sorted(set(ranges_of(keys, self.info.blocks).tolist())))

    def _covering(self, part: int, parts: int) -> Entries:
        """The blocks that cover one of `parts` equal ranges of keys."""
        total = self.info.blocks
        return self._blocks(
            range(part * total // parts, min(total, (part + 1) * total // parts + 1))
        )

    def _blocks(self, blocks: Sequence[int]) -> Entries:
        keys = [_block_key(block // self.info.part_blocks, block) for block in blocks]
        return np.frombuffer(b"".join(self._database.require(self.info.family, keys)), np.uint64)

    def _bloom_lines(self, part: int) -> NDArray[np.uint64]:
        [stored] = self._database.require(self.info.family, [_part_key(part)])
        if len(stored) != self.info.part_lines * LINE_BYTES:
            raise self._database.damaged(f"the filter of {self.info.family} has the wrong size")
        return np.frombuffer(stored, np.uint64).reshape(self.info.part_lines, -1)


def _part_items(info: SegmentInfo, part: int, entries: Entries) -> Iterator[tuple[bytes, bytes]]:
    """One part as RocksDB's keys and values: its lines of the Bloom filter, then its blocks."""
    lines = new_lines(info.part_lines)
    fill_bloom(entries, lines, info.parts * len(lines), part * len(lines))
    yield _part_key(part), lines.tobytes()
    blocks = range(part * info.part_blocks, (part + 1) * info.part_blocks)
    starts = [_range_start(entries, block, info.blocks) for block in blocks]
    for block, (start, end) in zip(blocks, pairwise([*starts, len(entries)]), strict=True):
        yield _block_key(part, block), entries[start:end].tobytes()


def _part_key(part: int) -> bytes:
    return number_key(b"", part)


def _block_key(part: int, block: int) -> bytes:
    return number_key(_part_key(part), block)


def _range_start(entries: Entries, which: int, count: int) -> int:
    """Where the sorted entries reach that one of `count` equal ranges of keys."""
    if which == count:
        return len(entries)
    return int(entries.searchsorted(np.uint64(((which << 32) + count - 1) // count << 32)))


def _in_range(entries: Entries, which: int, count: int) -> Entries:
    return entries[_range_start(entries, which, count) : _range_start(entries, which + 1, count)]
