"""The stored originals, by document number: the truth that the segments are derived from.

They are stored in blocks of eight to a RocksDB key, which halves the cost of writing them. Each
span of numbers has its own column family, so that expiry deletes files and never rewrites any.

The tail is the last few originals, which are short of a block. Until they fill one, each is stored
in the manifest that committed it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from stream_dedup.index._native import (
    NOTHING_EXPIRED,
    SKETCH_OFFSET,
    Original,
    count_scales,
    original_in_block,
    pack_block,
    unpack_block,
)
from stream_dedup.index.database import DEFAULT, Database, number_key
from stream_dedup.index.manifest import SLOTS, Manifest, Span, read_slots

_PER_BLOCK = SLOTS  # part of the stored format
_SCAN_STEP = 4096
_SMALL_SPAN = 2**17
_SPANS_PER_SMALL_SPAN = 4  # under upsert, which reclaims a span at a time
_SPANS_PER_WINDOW = 4  # so expired originals take at most a quarter more disk
WORTH_CLOSING = 8192
"""A span or segment that has begun to expire takes no more originals once it has this many.

Closing it sooner would not pay: to create and drop a column family takes tens of milliseconds.
"""


class Store:
    """Appends originals, reads them by number, and drops the spans that have expired."""

    def __init__(self, database: Database, manifest: Manifest) -> None:
        self._database = database
        self._manifest = manifest
        self.width = SKETCH_OFFSET + manifest.sketch_bytes
        self._tail: list[Original] = []
        self._tail_committed = 0
        if manifest.spans:
            self._load_tail()
        # The stamps of a few thousand originals around the window's start, and the first's number.
        self._stamps: list[int] = []
        self._stamps_from = 0

    def _load_tail(self) -> None:
        """A slot may be empty or have been used again, but only if its originals are in a block."""
        span, end = self._manifest.spans[-1], self._manifest.end
        recent: dict[int, Original] = {}
        for each in read_slots(self._database):
            with self._unpacking():
                originals = unpack_block(each.newest, self.width) if each.newest else []
            recent.update(enumerate(originals, each.end - len(originals)))
        numbers = range(end - (end - span.first) % _PER_BLOCK, end)
        self._tail = [recent.get(number) or self._read(span, [number])[0] for number in numbers]
        self._tail_committed = len(self._tail)

    def get(self, numbers: Sequence[int]) -> list[Original]:
        """The originals with these numbers, which must ascend."""
        manifest = self._manifest
        if numbers and not (
            manifest.spans and manifest.spans[0].first <= numbers[0] <= numbers[-1] < manifest.end
        ):
            raise self._database.damaged("it refers to an original that it does not hold")
        end = bisect_left(numbers, manifest.end - len(self._tail))
        found = [self._tail[number - manifest.end] for number in numbers[end:]]
        for span in reversed(manifest.spans):
            start = bisect_left(numbers, span.first, 0, end)
            if start < end:
                found[:0] = self._read(span, numbers[start:end])
                end = start
        return found

    def _read(self, span: Span, numbers: Sequence[int]) -> list[Original]:
        places = [divmod(number - span.first, _PER_BLOCK) for number in numbers]
        wanted = dict(places)
        stored = self._database.require(span.family, [number_key(b"", at) for at in wanted])
        blocks = dict(zip(wanted, stored, strict=True))
        with self._unpacking():
            return [original_in_block(blocks[at], self.width, position) for at, position in places]

    @contextmanager
    def _unpacking(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self._database.damaged(f"a block of originals is corrupt: {error}") from None

    def scan(self, numbers: Sequence[int]) -> Iterator[list[Original]]:
        """As `get`, a few thousand at a time."""
        for start in range(0, len(numbers), _SCAN_STEP):
            yield self.get(numbers[start : start + _SCAN_STEP])

    def append(self, originals: list[Original]) -> None:
        manifest = self._manifest
        if self._needs_new_span():
            self._start_span()
        self._tail += originals
        manifest.end += len(originals)
        count_scales(originals, manifest.spans[-1].per_scale)
        if len(self._tail) >= _PER_BLOCK:
            self._write_blocks(len(self._tail) - len(self._tail) % _PER_BLOCK)

    def _write_blocks(self, count: int) -> None:
        """Moves so many from the tail to the newest span."""
        span, tail = self._manifest.spans[-1], self._tail
        first_block = (self._manifest.end - len(tail) - span.first) // _PER_BLOCK
        blocks = [
            (number_key(b"", block), pack_block(tail[start : start + _PER_BLOCK]))
            for block, start in enumerate(range(0, count, _PER_BLOCK), first_block)
        ]
        self._database.write(span.family, blocks)
        self._tail, self._tail_committed = tail[count:], 0

    def prepare_commit(self) -> None:
        """Puts what is new in the tail into the manifest."""
        manifest, new = self._manifest, self._tail[self._tail_committed :]
        manifest.slot, manifest.newest = self._tail_committed, pack_block(new) if new else b""
        self._tail_committed = len(self._tail)

    def _needs_new_span(self) -> bool:
        manifest = self._manifest
        if not manifest.spans:
            return True
        first = manifest.spans[-1].first
        if manifest.first_live > first:
            return manifest.end - first >= WORTH_CLOSING
        in_window = manifest.end - manifest.first_live
        small = _SMALL_SPAN // _SPANS_PER_SMALL_SPAN if manifest.kinds else _SMALL_SPAN
        return manifest.end - first >= max(small, in_window // _SPANS_PER_WINDOW)

    def _start_span(self) -> None:
        manifest = self._manifest
        if manifest.spans:
            self._write_blocks(len(self._tail))
            # RocksDB deletes a log file only when every family that wrote to it has been flushed.
            self._database.flush(manifest.spans[-1].family)
            self._database.flush(DEFAULT)
        manifest.spans.append(Span(manifest.name_family("originals"), manifest.end))
        self._database.add_family(manifest.spans[-1].family)

    def expire(self) -> bool:
        """Takes the spans that hold nothing live out of the manifest. Says if there were any."""
        spans, before = self._manifest.spans, len(self._manifest.spans)
        while len(spans) > 1 and spans[1].first <= self._manifest.first_live:
            self._database.retired.update(spans.pop(0).families)
        return len(spans) < before

    def first_after(self, cutoffs: list[int]) -> list[int]:
        """For each cutoff, the first live number with a higher stamp, or the end.

        Stamps never go back. It is fast while cutoffs rise slowly, or are below them all.
        """
        manifest = self._manifest
        firsts = dict.fromkeys(cutoffs, manifest.first_live)
        for cutoff in sorted(firsts.keys() - {NOTHING_EXPIRED}):
            start, stamps = self._stamps_from, self._stamps
            if not (stamps and cutoff < stamps[-1]) or (
                cutoff < stamps[0] and start > manifest.first_live
            ):
                start, stamps = self._read_stamps_around(cutoff)
            firsts[cutoff] = max(manifest.first_live, start + bisect_right(stamps, cutoff))
        return [firsts[cutoff] for cutoff in cutoffs]

    def _read_stamps_around(self, cutoff: int) -> tuple[int, list[int]]:
        live = range(self._manifest.first_live, self._manifest.end)
        after = bisect_right(live, cutoff, key=lambda number: self.get([number])[0].stamp)
        numbers = live[max(0, after - 1) :]
        self._stamps_from = numbers.start
        self._stamps = [each.stamp for each in self.get(numbers[:_SCAN_STEP])]
        return self._stamps_from, self._stamps
