"""What each character is to the tokeniser, frozen at Unicode 14.

characters.json gives every code point's kind, as runs of a letter and a length. Decompositions,
case folds and combining classes come from Python, but only for characters that Unicode 14 had
assigned, and for those the standard promises never to change them.
"""

import json
import re
import unicodedata
from collections.abc import Iterator
from enum import StrEnum
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


class Kind(StrEnum):
    """In the order of `enum kind` in fold.h."""

    LETTER = "L"  # or digit
    SEPARATOR = "S"
    SIGN = "P"  # + - #
    MARK = "M"
    WORD = "W"  # a word by itself: Han, kana, emoji
    UNSPACED = "U"  # Thai, Lao, Khmer, Myanmar
    IGNORED = "I"
    FOLDED = "F"  # stands for other characters


@cache
def _runs() -> list[tuple[str, range]]:
    table = json.loads(Path(__file__).with_name("characters.json").read_bytes())
    runs, start = [], 0
    for kind, length in re.findall(r"(\D)(\d+)", "".join(table["runs"])):
        runs.append((kind, range(start, start + int(length))))
        start += int(length)
    return runs


def ranges(kind: Kind) -> list[range]:
    return [run for name, run in _runs() if name == kind]


def code_points(kind: Kind) -> Iterator[int]:
    return (point for run in ranges(kind) for point in run)


@cache
def folds() -> dict[int, str]:
    """What replaces each FOLDED character. No replacement needs folding again."""
    characters = [chr(point) for point in code_points(Kind.FOLDED)]
    plain = {ord(c): str(unicodedata.decimal(c)) for c in characters if c.isdecimal()}
    plain |= dict.fromkeys(map(ord, "\u2010\u2012\u2013\u2212"), "-")
    text = "\n".join(characters)
    for _ in range(2):  # a decomposition may hold capitals, and a case fold may decompose
        text = unicodedata.normalize("NFKD", text).casefold()
    return dict(zip(map(ord, characters), text.translate(plain).split("\n"), strict=True))


@cache
def kernel_tables() -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """An entry per code point, and the replacements, each ended by a zero.

    An entry's low byte is the kind. The rest is a mark's combining class, or where a folded
    character's replacement starts.
    """
    entries = np.zeros(0x110000, np.uint32)
    for number, kind in enumerate(Kind):
        if kind != Kind.LETTER:  # zero already, and pages left untouched cost no memory
            for run in ranges(kind):
                entries[run.start : run.stop] = number
    marks = list(code_points(Kind.MARK))
    entries[marks] |= np.array([unicodedata.combining(chr(mark)) << 8 for mark in marks], np.uint32)
    joined = "\0".join(["", *folds().values(), ""])
    replacements = np.frombuffer(joined.encode("utf-32-le"), "<u4").astype(np.uint32)
    starts = np.flatnonzero(replacements == 0)[:-1] + 1
    entries[list(folds())] |= starts.astype(np.uint32) << 8
    return entries, replacements
