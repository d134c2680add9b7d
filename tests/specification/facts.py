"""The guard on facts in plain Python: the specification of facts.h and features/counts.h.

Similarity cannot tell a copy from another document on the same template. So when a pair reaches
the threshold, this guard asks whether the later text says something else.

A text's numbers, names, words and runs of eight words each add to a small table of counters, by
hash. Subtracting two texts' tables cancels all that they share, however long they are, and leaves
the difference. The text cannot be read back from them. Of a page, only the main blocks count.

The stored form is the totals (u32 each), then the tables in the order of `Facts`. A counter has
four bits, and a byte holds cells i and i + half.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple, Self

from stream_dedup.features.text_options import TextOptions
from stream_dedup.features.word_classes import NEGATIONS, NUMBER_WORDS, word_hash
from stream_dedup.sketch.parts import Difference
from tests.specification.features import figure_hashes
from tests.specification.words import are_names, words

NUMBER_CELLS, NAME_CELLS, WORD_CELLS, RUN_CELLS = 64, 128, 256, 256
RUN_WORDS = 8
MOST_ADDED, FEW_WORDS = 32, 8
MOST_WRAPS = 64
MOST_SWAPPED_RUNS, MOST_RUNS = 4 * RUN_WORDS + 4, 12 * RUN_CELLS
_STORED = struct.Struct(
    f"<7I{NUMBER_CELLS // 2}s{NAME_CELLS // 2}s{WORD_CELLS // 2}s{RUN_CELLS // 2}s"
)


class Facts(NamedTuple):
    length: int
    name_count: int
    negations: int
    number_count: int
    word_sum: int
    number_sum: int
    name_order: int
    numbers: bytes
    names: bytes
    words: bytes
    runs: bytes

    @classmethod
    def of(cls, texts: Iterable[str], options: TextOptions) -> Self:
        options = TextOptions("word", options.symbols, options.fold)
        every, names, numbers, runs = list[str](), list[int](), list[int](), list[int]()
        for text in texts:
            every += (found := words(text, options))
            hashes = [word_hash(word) for word in found]
            names += [
                h for h, is_name in zip(hashes, are_names(text, options), strict=True) if is_name
            ]
            numbers += [] if "numbers" in options.fold else figure_hashes(text, options)
            numbers += [word_hash(word) for word in found if word in NUMBER_WORDS]
            run = 0
            for each in hashes and hashes + [0] * (RUN_WORDS - 1):
                run = ((run << 8) + each) % 2**64
                runs.append(run >> 56)
        hashes, order = [word_hash(word) for word in every], 0
        for name in names:
            order = (3 * order + (name >> 32)) % 2**32
        return cls(
            len(every),
            len(names),
            sum(word in NEGATIONS for word in every),
            len(numbers),
            sum(each >> 32 for each in hashes) % 2**32,
            sum(each >> 32 for each in numbers) % 2**32,
            order,
            packed(counted([each >> bits for each in numbers for bits in (0, 8)], NUMBER_CELLS)),
            packed(counted([each >> bits for each in names for bits in (8, 16)], NAME_CELLS)),
            packed(counted(hashes, WORD_CELLS)),
            packed(counted(runs, RUN_CELLS)),
        )

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(*_STORED.unpack(stored))

    def to_bytes(self) -> bytes:
        return _STORED.pack(*self)


def facts_difference(earlier: Facts, later: Facts, is_strict: bool) -> Difference | None:
    """Why the later text is no copy, if it is not. `is_strict` is the guard `words`."""
    if _numbers_differ(earlier, later):
        return "numbers"
    added = later.length - earlier.length
    # How many words were replaced. One that is hidden in its cell still shows in the sum.
    fewer = exchanged(earlier.words, later.words, added)
    fewer = fewer or int(not added and earlier.word_sum != later.word_sum)
    # In a crowded table most changes cancel, and what is left grows with their square root.
    fewer = max(fewer, fewer * fewer * 3 // WORD_CELLS)
    changed = 2 * fewer + abs(added)
    runs = _changed_runs(earlier, later)
    # Another case or a moved sentence replaces no word. Nor do two names that trade places, but
    # that changes fewer runs.
    is_swap = (
        not changed and earlier.name_count == later.name_count and 0 < runs <= MOST_SWAPPED_RUNS
    )
    if (fewer or is_swap) and _names_differ(earlier, later):
        return "names"
    if earlier.negations != later.negations and changed <= FEW_WORDS:
        return "negation"
    if added > (FEW_WORDS if is_strict else MOST_ADDED):
        return "addition"
    if _is_passage(fewer, changed, runs):
        return "passage"
    return "words" if is_strict and fewer else None


def _numbers_differ(earlier: Facts, later: Facts) -> bool:
    """Whether each has a number that the other lacks."""
    if added := later.number_count - earlier.number_count:
        return exchanged(earlier.numbers, later.numbers, 2 * added) > 0
    return earlier.number_sum != later.number_sum


def _names_differ(earlier: Facts, later: Facts) -> bool:
    """Whether each has a name that the other lacks, or they have the same in another order."""
    if added := later.name_count - earlier.name_count:
        return exchanged(earlier.names, later.names, 2 * added) > 0
    return earlier.name_order != later.name_order


def _is_passage(fewer: int, changed: int, runs: int) -> bool:
    """Whether the changed words are concentrated, with 1.6 or more to a place on each side.

    A change of n adjacent words changes n + 7 runs, so the runs tell in how many places the texts
    differ. Typing errors are one to a place, and another question or title is several.
    """
    each_place = 2 * (RUN_WORDS - 1)
    places = runs - changed  # times `each_place`
    # One word may be replaced, split or joined, also where a prefix or a footer is added.
    if not fewer or (fewer == 1 and (changed <= 3 or 4 * places > 7 * each_place)):
        return False
    return runs > MOST_RUNS or 5 * each_place * changed >= 16 * places


def _changed_runs(earlier: Facts, later: Facts) -> int:
    """Runs are distinct, so where they share cells, the variance still counts them."""
    cells = _subtract(earlier.runs, later.runs)
    variance = sum(cell * cell for cell in cells) - sum(cells) ** 2 // RUN_CELLS
    return max(sum(map(abs, cells)), variance)


def exchanged(earlier: bytes, later: bytes, added: int) -> int:
    """The least that either table has and the other lacks. The changes must add up to `added`."""
    cells = _subtract(earlier, later)
    # To omit "the" nine times looks like adding it seven times, but then the total is wrong.
    wraps = int((sum(cells) - added) / 16)
    for _ in range(min(abs(wraps), MOST_WRAPS)):
        cells[cells.index(max(cells) if wraps > 0 else min(cells))] -= 16 if wraps > 0 else -16
    return min(-sum(cell for cell in cells if cell < 0), sum(cell for cell in cells if cell > 0))


def _subtract(earlier: bytes, later: bytes) -> list[int]:
    pairs = list(zip(earlier, later, strict=True))
    return [((b >> shift) - (a >> shift) + 8) % 16 - 8 for shift in (0, 4) for a, b in pairs]


def counted(hashes: Iterable[int], cells: int) -> list[int]:
    counts = [0] * cells
    for each in hashes:
        counts[each % cells] += 1
    return counts


def packed(counts: list[int]) -> bytes:
    half = len(counts) // 2
    return bytes(counts[at] % 16 | counts[at + half] % 16 << 4 for at in range(half))
