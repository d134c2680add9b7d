"""The segments, which lead from a key to the document numbers that have it.

Each covers a run of numbers. The newest is open, and in memory. When it is full it is sealed:
written to RocksDB, and never changed again. Sealed ones are merged, so that few need be searched.

No batch waits for a whole segment to be written. That is done a file at a time, at a pace set by
the originals that arrive, and the manifest says how far each merge has got. There is no thread:
rocksdict holds the GIL while it writes, and so a roll-back or a fork finds nothing in flight.
"""

from itertools import groupby

import numpy as np
from msgspec.structs import replace

from stream_dedup.index._native import BandTable, IdTable, Keys, Original, Search, id_keys
from stream_dedup.index.database import Database
from stream_dedup.index.manifest import Manifest, SegmentInfo
from stream_dedup.index.originals import WORTH_CLOSING
from stream_dedup.index.sealed import (
    BLOOM_BITS,
    LARGEST_SEGMENT,
    Entries,
    Numbers,
    SealedSegment,
    Words,
    lay_out,
)
from stream_dedup.index.sizing import Budget

# The open segment.
_SLOTS_PER_ENTRY = 4 / 3
_SMALLEST_TABLE = 512  # originals
_GROWTH = 4
_ID_TABLE_BYTES = 20  # for each original, at most
_LARGEST_OPEN = 2**18  # each of its originals is read on opening

# Sealing and merging.
_MERGE_FACTOR = 4
_FILE_ENTRIES = 2**19  # about 5 MB
_PACE = 8  # originals written for each new one; until a merge ends, all its inputs are searched
_MERGED_PER_WINDOW = 3  # since a segment stays until all of it has expired


class OpenSegment:
    """The keys of the originals from `first` up to `end`, in memory."""

    def __init__(self, keys: Keys, first: int, capacity: int) -> None:
        self.first = self.end = first
        self.capacity = capacity
        self.bands, self._ids = BandTable(0), IdTable()
        self._keys = keys
        self._table_holds = 0
        self._id_entries: Words | None = None

    @property
    def memory_bytes(self) -> int:
        return self.bands.slots.nbytes + self._ids.nbytes

    def add(self, originals: list[Original], expected: int) -> None:
        """`expected` is how many originals it is likely to reach, at least."""
        held = self.end - self.first
        self.end += len(originals)
        if self.end - self.first > self._table_holds:
            self._grow(max(self.end - self.first, expected))
        self.bands.add_originals(originals, self._keys, held)
        self._ids.add(originals)

    def find_ids(self, keys: Words, lowest: Numbers | None) -> Numbers:
        offsets = None if lowest is None else lowest - self.first
        return self.first + self._ids.find(keys, offsets, False)

    def find_newest(self, keys: Words) -> tuple[Numbers, Words]:
        """The highest number of each of the sorted keys that it has, and the keys that it lacks."""
        offsets = self._ids.find(keys, None, True)
        is_missing = np.ones(len(keys), np.bool_)
        is_missing[keys.searchsorted(self._ids.keys_at(offsets))] = False
        return self.first + offsets, keys[is_missing]

    def entries_between(self, low: int, high: int) -> Entries:
        """For sealing it. Nothing may be added afterwards."""
        if self._id_entries is None:
            self._id_entries = self._ids.sorted_entries()
        bands, ids = self.bands.around(low, high), self._id_entries
        words = [
            bands[(bands >= max(low, 1)) & (bands <= high)],
            ids[ids.searchsorted(np.uint64(low)) : ids.searchsorted(np.uint64(high), "right")],
        ]
        return Entries.unpack(np.concatenate(words), self.first)

    def _grow(self, originals: int) -> None:
        # Its sizes are the full one divided by powers of _GROWTH, so that the table it grows from
        # is never nearly as large.
        self._table_holds = self.capacity
        while self._table_holds // _GROWTH >= max(originals, _SMALLEST_TABLE):
            self._table_holds //= _GROWTH
        size = int(self._table_holds * self._keys.per_original * _SLOTS_PER_ENTRY)
        smaller, self.bands = self.bands, BandTable(size)
        self.bands.add(smaller.slots)


class Segments:
    """Decides when to seal and what to merge.

    From the oldest to the newest there are: the sealed segments, of which some may be unfinished
    merges; perhaps a full one that is being sealed; and the open one.
    """

    def __init__(self, database: Database, manifest: Manifest, keys: Keys, budget: Budget) -> None:
        self._database = database
        self._manifest = manifest
        self._keys = keys
        self._entries_each = keys.per_original + 1  # and one for its id
        self._budget = budget
        self._sealed = [SealedSegment(database, info) for info in manifest.segments]
        self._sealing: tuple[OpenSegment, SealedSegment] | None = None
        self.start_at(max([manifest.first_live, *(info.end for info in manifest.segments)]))
        self._on_change()

    @property
    def end(self) -> int:
        """The next document number to be added."""
        return self._open.end

    def start_at(self, number: int) -> None:
        """Opens an empty segment."""
        self._open = OpenSegment(self._keys, number, self._capacity())

    def add(self, originals: list[Original], *, merge: bool) -> None:
        """Also does their share of the sealing and, with `merge`, of the merging."""
        while originals:
            if self._is_due():
                self._start_sealing()
            before = self._open.end
            room = self._open.first + self._open.capacity - before
            self._open.add(originals[:room], expected=self._manifest.live)
            originals = originals[room:]
            if self._has_unfinished:
                # Paced by document number, so that many short runs do as much as one long one.
                stride = _FILE_ENTRIES / (self._entries_each * _PACE)
                for _ in range(int(before / stride), int(self._open.end / stride)):
                    self._write_a_file(merge=merge)

    def search(self, search: Search) -> None:
        search.in_table(self._open.bands, self._open.first)
        if self._sealing:
            search.in_table(self._sealing[0].bands, self._sealing[0].first)
        if self._sealed:
            probes = search.sorted_probes()
            for segment in reversed(self._sealed):
                for holder, passing in segment.holders(probes):
                    for wanted, entries in holder.entries_with(search.unfinished(passing)):
                        search.in_sorted(wanted, *entries)

    def find_ids(self, ids: list[bytes], lowest: list[int] | None = None) -> Numbers:
        """The numbers that have these ids, in no order. Keys collide, so a few may have others.

        Those below an id's `lowest` need not be found.
        """
        if lowest is None:
            return self._find_keys(_distinct_keys(ids), self._in_memory())
        keys, bounds = id_keys(ids), np.array(lowest, np.int64)
        if len(keys) > 1:
            order = bounds.argsort()
            keys, firsts = np.unique(keys[order], return_index=True)
            bounds = bounds[order[firsts]]
        return self._find_keys(keys, self._in_memory(), bounds)

    def find_newest(self, ids: list[bytes]) -> tuple[Numbers, Numbers] | None:
        """As `find_ids`, but of an id in the open segment only its highest number.

        Returns those numbers, and the other ids' numbers. None if two ids have one key.
        """
        keys = _distinct_keys(ids)
        if len(keys) < len(ids):
            return None
        newest, keys = self._open.find_newest(keys)
        return newest, self._find_keys(keys, self._in_memory()[1:]) if len(keys) else newest[:0]

    def _find_keys(
        self, keys: Words, in_memory: list[OpenSegment], lowest: Numbers | None = None
    ) -> Numbers:
        found = [np.empty(0, np.int64), *(each.find_ids(keys, lowest) for each in in_memory)]
        for segment in self._sealed:
            possible = keys if lowest is None else keys[lowest < segment.info.end]
            for holder, passing in segment.holders(possible) if len(possible) else ():
                for wanted, entries in holder.entries_with(passing):
                    nearest = wanted.take(wanted.searchsorted(entries.keys), mode="clip")
                    found.append(entries.numbers[nearest == entries.keys])
        return np.concatenate(found)

    def expire(self) -> None:
        while self._sealed and self._sealed[0].info.end <= self._manifest.first_live:
            self._database.retired.update(self._sealed.pop(0).info.families)
            self._on_change()

    def resize(self, budget: Budget) -> None:
        self._budget = budget
        if self._capacity() < self._open.capacity:
            self._start_sealing()
            self._finish_sealing()
        self._open.capacity = self._capacity()
        self._share_out_bloom_memory(unfold=True)

    def memory_bytes(self) -> int:
        in_memory = sum(each.memory_bytes for each in self._in_memory())
        return in_memory + sum(each.memory_bytes for each in self._on_disk())

    def _in_memory(self) -> list[OpenSegment]:
        return [self._open, self._sealing[0]] if self._sealing else [self._open]

    def _on_disk(self) -> list[SealedSegment]:
        return [*self._sealed, self._sealing[1]] if self._sealing else self._sealed

    # Sealing

    def _capacity(self) -> int:
        each = 8 * _SLOTS_PER_ENTRY * self._keys.per_original + _ID_TABLE_BYTES
        return min(int(self._budget.open_segment / each), _LARGEST_OPEN)

    def _is_due(self) -> bool:
        held = self._open.end - self._open.first
        expiring = self._manifest.first_live > self._open.first
        return held >= self._open.capacity or (expiring and held >= WORTH_CLOSING)

    def _start_sealing(self) -> None:
        self._finish_sealing()
        full = self._open
        self.start_at(full.end)
        if full.end > max(full.first, self._manifest.first_live):
            numbers = range(full.first, full.end)
            info = self._new_segment(numbers, len(numbers) * self._entries_each)
            self._sealing = full, SealedSegment(self._database, info)
            self._on_change()

    def _finish_sealing(self) -> None:
        while self._sealing:
            self._write_a_file(merge=False)

    def _new_segment(self, numbers: range, entries: int) -> SegmentInfo:
        family = self._manifest.name_family("bands")
        self._database.add_family(family)
        return lay_out(family, numbers, entries)

    def _write_a_file(self, *, merge: bool) -> None:
        """Of the newest unfinished segment, which has the least left to do."""
        merges = [each for each in self._sealed if each.inputs]
        if self._sealing:
            full, segment = self._sealing
            segment.write([full], _FILE_ENTRIES)
            if not segment.info.unwritten:
                self._sealed.append(segment)
                self._sealing = None
        elif merges and merge:
            merges[-1].write(merges[-1].inputs, _FILE_ENTRIES)
        else:
            return
        self._start_merges()
        self._on_change()

    # Merging

    def _start_merges(self) -> None:
        segments: list[SealedSegment] = []
        for is_merging, group in groupby(self._sealed, lambda each: bool(each.inputs)):
            run = list(group)
            if not is_merging and (count := self._count_to_merge([each.info for each in run])):
                infos = tuple(each.info for each in run[-count:])
                numbers = range(infos[0].first, infos[-1].end)
                info = self._new_segment(numbers, sum(each.entries for each in infos))
                run[-count:] = [
                    SealedSegment(self._database, replace(info, inputs=infos), run[-count:])
                ]
            segments += run
        self._sealed = segments

    def _count_to_merge(self, run: list[SegmentInfo]) -> int:
        """How many of the newest of these neighbouring segments to merge.

        As many as make a segment _MERGE_FACTOR times the size of the oldest of them. So an entry is
        rewritten about log n times, and there are about log n segments.
        """
        manifest, end = self._manifest, run[-1].end
        # A filter is in memory whole, folded or not at all, so no one may need most of the room.
        folded_bytes = self._entries_each * BLOOM_BITS / 16
        largest = min(LARGEST_SEGMENT, self._budget.bloom_filters / 2 / folded_bytes)
        if manifest.first_live:
            largest = min(largest, (manifest.end - manifest.first_live) / _MERGED_PER_WINDOW)
        for position, oldest in enumerate(run):
            is_whole = oldest.first >= manifest.first_live
            if is_whole and _MERGE_FACTOR * oldest.size <= end - oldest.first <= largest:
                return len(run) - position
        return 0

    def _on_change(self) -> None:
        # What is being sealed is left out: after a restart it is indexed again from the store.
        self._manifest.segments = [each.info for each in self._sealed]
        self._has_unfinished = any(each.info.unwritten for each in self._on_disk())
        self._share_out_bloom_memory(unfold=False)

    def _share_out_bloom_memory(self, *, unfold: bool) -> None:
        """Newest first: a folded filter for as many as fit, then whole ones with what is left."""
        segments, room = self._on_disk()[::-1], self._budget.bloom_filters
        halves = [0] * len(segments)
        for _ in ("folded", "whole"):
            for place, segment in enumerate(segments):
                if segment.bloom_bytes // 2 <= room:
                    room -= segment.bloom_bytes // 2
                    halves[place] += 1
        # Those that get least go first, to make room for the others.
        for segment, share in sorted(zip(segments, halves, strict=True), key=lambda each: each[1]):
            segment.hold_bloom(share, unfold=unfold)


def _distinct_keys(ids: list[bytes]) -> Words:
    """In ascending order."""
    keys = id_keys(ids)
    return np.unique(keys) if len(keys) > 1 else keys
