"""The band tables: one open generation in memory, and the sealed ones before it."""

from stream_dedup.index._keys import Keys
from stream_dedup.index._search import Search
from stream_dedup.index._table import MOST_PLACES, Table
from stream_dedup.index.budget import Budget
from stream_dedup.index.database import Database
from stream_dedup.index.generation import FILTER_BITS, Generation
from stream_dedup.index.head import Head
from stream_dedup.index.lines import LINE_BYTES
from stream_dedup.index.originals import Originals
from stream_dedup.index.pages import WORTH_CLOSING

_SLOTS_PER_ENTRY = 4 / 3
_GROWTH = 4
_FIRST_SLOTS = 2**14
# Every sealed generation costs each document a probe of its filter, and every original in the
# open one costs 200 bytes and a read on opening. Growing with the index keeps both small.
_SMALL_GENERATION = 2**18
_GENERATION_SHARE = 3
_LARGEST_GENERATION = MOST_PLACES // 2
# A merge holds up the stream, and a filter is in memory whole or not at all.
_LARGEST_MERGE = MOST_PLACES // 4
_MERGED_FILTERS_THAT_FIT = 2


class BandTables:
    """`end` is the number of the next original that they expect."""

    def __init__(self, database: Database, head: Head, keys: Keys, budget: Budget) -> None:
        self._database = database
        self._head = head
        self._keys = keys
        self._budget = budget
        self._generations = [Generation(database, sealed) for sealed in head.sealed]
        self._share_out_filters()
        self.start_at(max([head.first_live, *(sealed.end for sealed in head.sealed)]))

    def start_at(self, number: int) -> None:
        """Opens an empty generation."""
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
        for generation in reversed(self._generations):
            generation.search(search)

    def expire(self) -> None:
        generations, before = self._generations, len(self._generations)
        while generations and generations[0].sealed.end <= self._head.first_live:
            del generations[0], self._head.sealed[0]
        if len(generations) < before:
            self._share_out_filters()

    def memory_bytes(self) -> int:
        return self._table.slots.nbytes + sum(each.memory_bytes for each in self._generations)

    def _choose_capacity(self) -> None:
        affordable = int(self._budget.open_table / 8 / _SLOTS_PER_ENTRY / self._keys.per_original)
        earlier = self._first - self._head.first_live
        wanted = max(_SMALL_GENERATION, earlier // _GENERATION_SHARE)
        self._capacity = min(affordable, wanted, _LARGEST_GENERATION)

    def _is_due(self) -> bool:
        held, expiring = self.end - self._first, self._head.first_live > self._first
        return held >= self._capacity or (expiring and held >= WORTH_CLOSING)

    def _reserve(self, originals: int) -> None:
        def slots_for(originals: int) -> int:
            return int(originals * self._keys.per_original * _SLOTS_PER_ENTRY)

        if slots_for(originals) >= len(self._table.slots):
            # Counting down from the full size makes the last step as cheap as the others.
            # An index that is large already will fill the table, and takes it whole at once.
            size, enough = slots_for(self._capacity), slots_for(max(originals, self._head.live))
            while size // _GROWTH >= max(enough, _FIRST_SLOTS):
                size //= _GROWTH
            smaller, self._table = self._table, Table(size)
            self._table.add(smaller.slots)

    def _seal(self) -> None:
        if self.end > self._head.first_live:
            kept = len(self._generations) - self._count_to_merge()
            self._generations[kept:] = [self._write_generation(self._generations[kept:])]
            self._head.sealed = [each.sealed for each in self._generations]
        self.start_at(self.end)
        self._share_out_filters()

    def _count_to_merge(self) -> int:
        """The newest sealed generations, each no larger than all after it, so merges are rare."""
        filter_bytes = self._keys.per_original * FILTER_BITS // 8
        affordable = self._budget.filters // _MERGED_FILTERS_THAT_FIT // filter_bytes
        lowest = max(self._head.first_live, self.end - min(affordable, _LARGEST_MERGE))
        count, first = 0, self._first
        for sealed in reversed(self._head.sealed):
            if sealed.first < lowest or first - sealed.first > self.end - first:
                break
            count, first = count + 1, sealed.first
        return count

    def _write_generation(self, older: list[Generation]) -> Generation:
        family, entries = self._head.name_family("bands"), self._table.drain()
        return Generation.write(
            self._database, family, older, range(self._first, self.end), entries
        )

    def _share_out_filters(self) -> None:
        """Newest first: a folded filter for as many as fit, then whole ones with what is left."""
        generations, room = self._generations[::-1], self._budget.filters
        sizes = [0] * len(generations)
        for _ in ("folded", "whole"):
            for place, generation in enumerate(generations):
                if generation.filter_bytes // 2 <= room:
                    room -= generation.filter_bytes // 2
                    sizes[place] += generation.filter_bytes // 2
        # Those that shrink go first, to make room for the others.
        plan = zip(generations, sizes, strict=True)
        for generation, size in sorted(plan, key=lambda step: step[1] > step[0].memory_bytes):
            generation.hold_filter(size)
