"""One sealed segment: how it lies in RocksDB, and how it is searched and written.

The range of keys is cut into equal parts, each with its blocks of sorted entries and its lines of
a Bloom filter. So a segment of any size can be written, merged and searched a part at a time.
"""

import mmap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from stream_dedup.index._native import LINE_BYTES, MOST_OFFSETS, fill_bloom, pass_bloom, sort_hashed
from stream_dedup.index.database import Database, number_key
from stream_dedup.index.manifest import SegmentInfo

Words = NDArray[np.uint64]
Numbers = NDArray[np.int64]

# A false positive costs a read from RocksDB. With 20 bits a key, about 1 in 4,000 passes; with the
# filter folded to half its size, 1 in 100.
BLOOM_BITS = 20
_PART_ENTRIES = 2**15
_BLOCK_ENTRIES = 512
_KEYS_AT_ONCE = 256  # each may need a block, and a batch of copies has tens of thousands

# An entry is stored as in _native.pyx: a key, then the low bits of an offset. A segment with more
# originals than those can count adds a byte for the high bits.
_OFFSET_BITS = MOST_OFFSETS.bit_length() - 1
_LOW_BITS = _OFFSET_BITS  # tests lower it, to make small segments wide
_ENTRY = np.dtype([("word", "<u8")])
_WIDE_ENTRY = np.dtype([("word", "<u8"), ("high", "u1")])
LARGEST_SEGMENT = 2**31


class Entries(NamedTuple):
    """Keys, and the document number that each leads to."""

    keys: Words
    numbers: Numbers

    @classmethod
    def unpack(cls, words: Words, first: int) -> "Entries":
        offsets = words & MOST_OFFSETS - 1
        return cls(words - offsets, offsets.view(np.int64) + first)


class Input(Protocol):
    """A segment, in memory or sealed, that another is written from."""

    def entries_between(self, low: int, high: int) -> Entries:
        """Those with keys from `low` to `high`, both included, in any order."""


def lay_out(family: str, numbers: range, entries: int) -> SegmentInfo:
    """A segment that is yet to be written, with room for about so many entries."""
    parts = entries // _PART_ENTRIES + 1
    return SegmentInfo(
        family,
        first=numbers.start,
        end=numbers.stop,
        entries=entries,
        parts=parts,
        part_blocks=entries // parts // _BLOCK_ENTRIES + 1,
        part_lines=2 * (entries // parts * BLOOM_BITS // (16 * LINE_BYTES) + 1),  # even, to fold
        unwritten=parts,
    )


class SealedSegment:
    """While a merge is writing it, `inputs` answer for the keys that it does not have yet."""

    def __init__(
        self, database: Database, info: SegmentInfo, inputs: Sequence["SealedSegment"] = ()
    ) -> None:
        self._database = database
        self.info = info
        self.inputs = [*inputs] or [SealedSegment(database, each) for each in info.inputs]
        self._layout = _WIDE_ENTRY if info.size > 2**_LOW_BITS else _ENTRY
        self._bloom: _BloomFilter | None = None
        self._first_needed_part = 0  # a merge has taken over those before it
        self._take_over_from_inputs()

    # Searching

    def holders(self, keys: Words) -> Iterator[tuple["SealedSegment", Words]]:
        """Newest first, the segments that may have some of the sorted keys, each with those keys.

        A key's offset bits are ignored, and handed back.
        """
        if self.inputs:
            boundary = keys.searchsorted(np.uint64(self._first_unwritten_key))
            for each in reversed(self.inputs):
                yield from each.holders(keys[boundary:])
            keys = keys[:boundary]
        if len(passing := self._may_hold(keys)):
            yield self, passing

    def entries_with(self, keys: Words) -> Iterator[tuple[Words, Entries]]:
        """Some keys at a time, and in order the entries of the blocks that they would be in."""
        for start in range(0, len(keys), _KEYS_AT_ONCE):
            some = keys[start : start + _KEYS_AT_ONCE]
            yield some, self._read(sorted(set(_range_of(some, self.info.blocks).tolist())))

    def _may_hold(self, keys: Words) -> Words:
        """Those that pass the Bloom filter, which may have to be read."""
        if self._bloom:
            return pass_bloom(keys, self._bloom.lines, len(self._bloom.lines), 0)
        step, total = self.info.part_lines, self.info.parts * self.info.part_lines
        parts, starts = np.unique(_range_of(keys, self.info.parts), return_index=True)
        passing = [
            pass_bloom(its_keys, self._stored_lines(part), total, part * step)
            for part, its_keys in zip(parts.tolist(), np.split(keys, starts)[1:], strict=True)
        ]
        return np.concatenate([keys[:0], *passing])

    def _read(self, blocks: Sequence[int]) -> Entries:
        info = self.info
        keys = [_block_key(block // info.part_blocks, block) for block in blocks]
        data = b"".join(self._database.require(info.family, keys))
        if len(data) % self._layout.itemsize:
            raise self._database.damaged(f"a block of {info.family} has the wrong size")
        stored = np.frombuffer(data, self._layout)
        entries = Entries.unpack(stored["word"], info.first)
        if self._layout is _WIDE_ENTRY:
            entries.numbers[:] += stored["high"].astype(np.int64) << _LOW_BITS
        return entries

    # Writing

    def entries_between(self, low: int, high: int) -> Entries:
        first, last = (_range_of(key, self.info.blocks) for key in (low, high))
        keys, numbers = self._read(range(first, last + 1))
        start, end = keys.searchsorted(np.uint64(low)), keys.searchsorted(np.uint64(high), "right")
        return Entries(keys[start:end], numbers[start:end])

    def write(self, inputs: Sequence[Input], entries: int) -> None:
        """Writes about so many more entries. To write some again after a roll-back does no harm."""
        info = self.info
        parts = range(info.parts - info.unwritten, info.parts)[: entries // _PART_ENTRIES]
        self._database.load(info.family, (i for part in parts for i in self._items(part, inputs)))
        self.info = replace(info, unwritten=info.unwritten - len(parts))
        if not self.info.unwritten:
            self._database.retired.update(each.family for each in info.inputs)
            self.info, self.inputs = replace(self.info, inputs=()), []
        self._take_over_from_inputs()

    def _items(self, part: int, inputs: Sequence[Input]) -> Iterator[tuple[bytes, bytes]]:
        """One part as RocksDB's keys and values: its lines of the Bloom filter, then its blocks."""
        info = self.info
        low, high = _first_key(part, info.parts), _first_key(part + 1, info.parts) - 1
        columns = zip(*(each.entries_between(low, high) for each in inputs), strict=True)
        keys, offsets = self._sorted(Entries(*map(np.concatenate, columns)), low)

        lines = np.zeros((info.part_lines, LINE_BYTES // 8), np.uint64)
        fill_bloom(keys, lines, info.parts * len(lines), part * len(lines))
        if self._bloom:
            self._bloom.put(part, lines)
        yield _part_key(part), lines.tobytes()

        stored = np.empty(len(keys), self._layout)
        stored["word"] = keys | offsets & 2**_LOW_BITS - 1
        if self._layout is _WIDE_ENTRY:
            stored["high"] = offsets >> _LOW_BITS
        blocks = range(part * info.part_blocks, (part + 1) * info.part_blocks)
        data = stored.tobytes()
        firsts = np.array([_first_key(block, info.blocks) for block in blocks], np.uint64)
        starts = (keys.searchsorted(firsts) * stored.itemsize).tolist()
        for block, (start, end) in zip(blocks, pairwise([*starts, len(data)]), strict=True):
            yield _block_key(part, block), data[start:end]

    def _sorted(self, entries: Entries, low: int) -> tuple[Words, Words]:
        """The keys and offsets of the part that starts at `low`, in order.

        The larger a segment, the narrower a part's range of keys. So the distance from `low` and
        the offset always fit in one word together, which sorts far faster than two columns.
        """
        bits = max(_OFFSET_BITS, self.info.size.bit_length())
        words = entries.keys - np.uint64(low) << np.uint64(bits - _OFFSET_BITS)
        words |= (entries.numbers - self.info.first).view(np.uint64)
        words = sort_hashed(words)
        return (words >> bits << _OFFSET_BITS) + low, words & 2**bits - 1

    def _take_over_from_inputs(self) -> None:
        """Their filters shrink as ours grows, so a merge takes no memory of its own."""
        self._first_unwritten_key = _first_key(
            self.info.parts - self.info.unwritten, self.info.parts
        )
        for each in self.inputs:
            each._first_needed_part = _range_of(self._first_unwritten_key, each.info.parts)
            if each._bloom:
                each._bloom.free_before(each._first_needed_part)

    # The Bloom filter's memory

    @property
    def bloom_bytes(self) -> int:
        """Of the whole filter."""
        return self.info.parts * self.info.part_lines * LINE_BYTES

    @property
    def memory_bytes(self) -> int:
        own = len(self._needed_parts) * self._bloom.part_lines * LINE_BYTES if self._bloom else 0
        return own + sum(each.memory_bytes for each in self.inputs)

    def hold_bloom(self, halves: int, *, unfold: bool) -> None:
        """Keeps the filter in memory: whole (2), folded (1) or not at all (0).

        A folded one is made whole only with `unfold`, since it must be read again for that.
        """
        for each in self.inputs:
            each.hold_bloom(halves, unfold=unfold)
        old, part_lines = self._bloom, self.info.part_lines * halves // 2
        if old and (old.part_lines == part_lines or (old.part_lines < part_lines and not unfold)):
            return
        self._bloom = None
        if halves:
            bloom = _BloomFilter(self.info.parts, part_lines)
            for part in self._needed_parts:
                bloom.put(part, old.get(part) if old and halves == 1 else self._stored_lines(part))
                if old:
                    old.free_before(part + 1)
            self._bloom = bloom

    @property
    def _needed_parts(self) -> range:
        return range(self._first_needed_part, self.info.parts - self.info.unwritten)

    def _stored_lines(self, part: int) -> Words:
        [stored] = self._database.require(self.info.family, [_part_key(part)])
        if len(stored) != self.info.part_lines * LINE_BYTES:
            raise self._database.damaged(f"the filter of {self.info.family} has the wrong size")
        return np.frombuffer(stored, np.uint64).reshape(self.info.part_lines, -1)


class _BloomFilter:
    """In mapped memory, where a part costs nothing before it is put or after it is freed."""

    def __init__(self, parts: int, part_lines: int) -> None:
        self.part_lines = part_lines
        self._memory = mmap.mmap(-1, parts * part_lines * LINE_BYTES, flags=mmap.MAP_PRIVATE)
        self._freed = 0
        with suppress(AttributeError, OSError):  # only Linux has them; they speed up random reads
            self._memory.madvise(mmap.MADV_HUGEPAGE)
        self.lines = np.frombuffer(self._memory, np.uint64).reshape(parts * part_lines, -1)

    def get(self, part: int) -> Words:
        return self.lines[part * self.part_lines : (part + 1) * self.part_lines]

    def put(self, part: int, lines: Words) -> None:
        """Folds them if they are twice too many."""
        self.get(part)[:] = lines if len(lines) == self.part_lines else lines[::2] | lines[1::2]

    def free_before(self, part: int) -> None:
        end = part * self.part_lines * LINE_BYTES // mmap.PAGESIZE * mmap.PAGESIZE
        if end > self._freed:
            self._memory.madvise(mmap.MADV_DONTNEED, self._freed, end - self._freed)
            self._freed = end


def _range_of(key: int | Words, count: int) -> Any:
    """Which of `count` equal ranges a key is in, or each of many."""
    return (key >> 32) * count >> 32


def _first_key(which: int, count: int) -> int:
    """Of that one of `count` equal ranges."""
    return ((which << 32) + count - 1) // count << 32


def _part_key(part: int) -> bytes:
    return number_key(b"", part)


def _block_key(part: int, block: int) -> bytes:
    return (part << 64 | block).to_bytes(16, "big")
