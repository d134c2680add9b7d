"""The guard on facts for two pages, in plain Python: the specification of surroundings.h.

An event's date, a listing's cards and a gallery's pictures weigh almost nothing. So on one site the
guard also compares the pages' other text and images, in tables of counters as in facts.py. Across
sites those always differ, and so do the edges of the main blocks. There a headline that is too long
to be generic is enough for a copy. Without one, the main blocks decide.

The stored form is three digests (u32 each) and then the `Tally`s, each as two u32 and its cells.
"""

import struct
from collections.abc import Collection
from typing import NamedTuple, Self

from xxhash import xxh64_intdigest

from stream_dedup.features.document import Page
from stream_dedup.features.text_options import TextOptions
from stream_dedup.features.word_classes import word_hash
from stream_dedup.sketch.parts import Difference
from tests.specification.facts import FEW_WORDS, counted, exchanged, packed
from tests.specification.features import figure_hashes
from tests.specification.words import words

CELLS = 224
HEADLINE_WORDS, HEADLINE_LENGTH = 4, 16
_DIGESTS, _TALLY = struct.Struct("<3I"), struct.Struct(f"<2I{CELLS // 2}s")


class Tally(NamedTuple):
    """Of hashes, each of which adds to two cells."""

    size: int
    total: int
    cells: bytes

    @classmethod
    def of(cls, hashes: Collection[int]) -> Self:
        places = [(each >> bits) % 2**16 for each in hashes for bits in (0, 16)]
        total = sum(each >> 32 for each in hashes) % 2**32
        return cls(len(hashes), total, packed(counted(places, CELLS)))

    def replaced(self, later: "Tally") -> int:
        """About how many hashes each has that the other lacks."""
        added = later.size - self.size
        found = (exchanged(self.cells, later.cells, 2 * added) + 1) // 2
        return found or int(not added and self.total != later.total)


class Surroundings(NamedTuple):
    heading: int
    title: int
    own_text: int
    numbers: Tally
    words: Tally
    images: Tally

    @classmethod
    def of(cls, page: Page, options: TextOptions) -> Self:
        """The words beside a number count as numbers, since they are its month or its unit."""
        options = TextOptions("word", options.symbols, options.fold)
        text, numbers = page.other_text, set[int]()
        found = words(text, options)
        if "numbers" not in options.fold:
            is_number = [False, *(word[0] in "0123456789" for word in found), False]
            numbers.update(figure_hashes(text, options))
            for at, word in enumerate(found, 1):
                if not is_number[at] and (is_number[at - 1] or is_number[at + 1]):
                    numbers.add(word_hash(word))
        return cls(
            _headline(page.heading, options),
            _headline(page.title, options),
            page.own_text_hash,
            Tally.of(numbers),
            Tally.of([word_hash(word) for word in found]),
            Tally.of(page.image_hashes),
        )

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        tallies = map(Tally._make, _TALLY.iter_unpack(stored[_DIGESTS.size :]))
        return cls._make([*_DIGESTS.unpack_from(stored), *tallies])

    def to_bytes(self) -> bytes:
        return _DIGESTS.pack(*self[:3]) + b"".join(_TALLY.pack(*each) for each in self[3:])


def page_difference(
    earlier: Surroundings,
    later: Surroundings,
    in_main_blocks: Difference | None,
    is_one_site: bool,
    is_strict: bool,
) -> Difference | None:
    """Why the later page is no copy, if it is not. `is_strict` is the guard `words`."""
    if not is_one_site:
        has_one_headline = (
            0 != earlier.heading == later.heading or 0 != earlier.title == later.title
        )
        return None if has_one_headline and not is_strict else in_main_blocks
    # Another advert or class can change the weights, and so which of the same blocks are main.
    if earlier.own_text != later.own_text:
        if in_main_blocks:
            return in_main_blocks
        if earlier.numbers.replaced(later.numbers):
            return "numbers"
        replaced = earlier.words.replaced(later.words)
        if replaced >= FEW_WORDS:
            return "passage"
        if replaced and is_strict:
            return "words"
    return "names" if earlier.images.replaced(later.images) else None


def _headline(text: str, options: TextOptions) -> int:
    """A digest of its words, or zero if any site might have it, as with "Privacy Policy"."""
    hashes = [word_hash(word) for word in words(text, options)]
    if len(hashes) < HEADLINE_WORDS or len(text) < HEADLINE_LENGTH:
        return 0
    return xxh64_intdigest(struct.pack(f"<{len(hashes)}Q", *hashes)) % 2**32
