"""The band tables: one open segment in memory, and the sealed ones before it."""

from stream_dedup.index._keys import Keys
from stream_dedup.index._search import Search
from stream_dedup.index._table import MOST_PLACES, Table
from stream_dedup.index.budget import Budget
from stream_dedup.index.database import Database
from stream_dedup.index.lines import LINE_BYTES
from stream_dedup.index.manifest import Manifest
from stream_dedup.index.originals import Originals
from stream_dedup.index.segment import FILTER_BITS, Segment
from stream_dedup.index.store import WORTH_CLOSING

_SLOTS_PER_ENTRY = 4 / 3
_GROWTH = 4
_FIRST_SLOTS = 2**14
# Every sealed segment costs each document a probe of its filter, and every original in the
# open one costs 200 bytes and a read on opening. Growing with the index keeps both small.
_SMALL_SEGMENT = 2**18
_SEGMENT_SHARE = 3
_LARGEST_SEGMENT = MOST_PLACES // 2
# A merge holds up the stream, and a filter is in memory whole or not at all.
_LARGEST_MERGE = MOST_PLACES // 4
_MERGED_FILTERS_THAT_FIT = 2


class Segments:
    """`end` is the number of the next original that they expect."""

    def __init__(self, database: Database, manifest: Manifest, keys: Keys, budget: Budget) -> None:
        self._database = database
        self._manifest = manifest
        self._keys = keys
        self._budget = budget
        self._segments = [Segment(database, sealed) for sealed in manifest.sealed]
        self._share_out_filters()
        self.start_at(max([manifest.first_live, *(sealed.end for sealed in manifest.sealed)]))

    def start_at(self, number: int) -> None:
        """Opens an empty segment."""
        self._first = self.end = number
        self._table = Table(0)
        self._choose_capacity()

    def resize(self, budget: Budget) -> None:
        self._budget = budget
        self._choose_capacity()
        if self._table.slots.nbytes > budget.open_table + LINE_BYTES:
            self._seal()
        self._share_out_filters()

    def add(self, originals: Originals) -> None:
        rows = originals.rows
        while len(rows):
            if self._is_due():
                self._seal()
            held = self.end - self._first
            fitting, rows = rows[: self._capacity - held], rows[self._capacity - held :]
            self._reserve(held + len(fitting))
            self._table.add(self._keys.entries(fitting, held))
            self.end += len(fitting)

    def search(self, search: Search) -> None:
        search.in_table(self._table, self._first)
        for segment in reversed(self._segments):
            segment.search(search)

    def expire(self) -> None:
        segments, before = self._segments, len(self._segments)
        while segments and segments[0].sealed.end <= self._manifest.first_live:
            del segments[0], self._manifest.sealed[0]
        if len(segments) < before:
            self._share_out_filters()

    def memory_bytes(self) -> int:
        return self._table.slots.nbytes + sum(each.memory_bytes for each in self._segments)

    def _choose_capacity(self) -> None:
        affordable = int(self._budget.open_table / 8 / _SLOTS_PER_ENTRY / self._keys.per_original)
        earlier = self._first - self._manifest.first_live
        wanted = max(_SMALL_SEGMENT, earlier // _SEGMENT_SHARE)
        self._capacity = min(affordable, wanted, _LARGEST_SEGMENT)

    def _is_due(self) -> bool:
        held, expiring = self.end - self._first, self._manifest.first_live > self._first
        return held >= self._capacity or (expiring and held >= WORTH_CLOSING)

    def _reserve(self, originals: int) -> None:
        def slots_for(originals: int) -> int:
            return int(originals * self._keys.per_original * _SLOTS_PER_ENTRY)

        if slots_for(originals) >= len(self._table.slots):
            # Counting down from the full size makes the last step as cheap as the others.
            # An index that is large already will fill the table, and takes it whole at once.
            size, enough = slots_for(self._capacity), slots_for(max(originals, self._manifest.live))
            while size // _GROWTH >= max(enough, _FIRST_SLOTS):
                size //= _GROWTH
            smaller, self._table = self._table, Table(size)
            self._table.add(smaller.slots)

    def _seal(self) -> None:
        if self.end > self._manifest.first_live:
            kept = len(self._segments) - self._count_to_merge()
            self._segments[kept:] = [self._write_segment(self._segments[kept:])]
            self._manifest.sealed = [each.sealed for each in self._segments]
        self.start_at(self.end)
        self._share_out_filters()

    def _count_to_merge(self) -> int:
        """The newest sealed segments, each no larger than all after it, so merges are rare."""
        filter_bytes = self._keys.per_original * FILTER_BITS // 8
        affordable = self._budget.filters // _MERGED_FILTERS_THAT_FIT // filter_bytes
        lowest = max(self._manifest.first_live, self.end - min(affordable, _LARGEST_MERGE))
        count, first = 0, self._first
        for sealed in reversed(self._manifest.sealed):
            if sealed.first < lowest or first - sealed.first > self.end - first:
                break
            count, first = count + 1, sealed.first
        return count

    def _write_segment(self, older: list[Segment]) -> Segment:
        family, entries = self._manifest.name_family("bands"), self._table.drain()
        return Segment.write(self._database, family, older, range(self._first, self.end), entries)

    def _share_out_filters(self) -> None:
        """Newest first: a folded filter for as many as fit, then whole ones with what is left."""
        segments, room = self._segments[::-1], self._budget.filters
        sizes = [0] * len(segments)
        for _ in ("folded", "whole"):
            for place, segment in enumerate(segments):
                if segment.filter_bytes // 2 <= room:
                    room -= segment.filter_bytes // 2
                    sizes[place] += segment.filter_bytes // 2
        # Those that shrink go first, to make room for the others.
        plan = zip(segments, sizes, strict=True)
        for segment, size in sorted(plan, key=lambda step: step[1] > step[0].memory_bytes):
            segment.hold_filter(size)
