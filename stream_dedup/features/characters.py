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
from html.entities import html5
from itertools import chain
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


# With `symbols`, these are words. They are listed because Unicode may change a category.
_SYMBOLS = "!#$%&()*+-/<=>@[\\]^{|}~¢£¤¥¬°±×÷϶֏؆؇؈؉؊؋٪߾߿৲৳৻૱௹฿៛‰‱′⁄⁒℘⅀⅁⅂⅃⅄⅋⌈⌉⌊⌋꠸"
_SYMBOL_BLOCKS = [
    range(0x20A0, 0x20C1),  # currency signs
    range(0x2190, 0x2300),  # arrows and mathematical operators
    range(0x27C0, 0x2800),  # more of both
    range(0x2900, 0x2B00),
]

# With `fold accents`, letters that do not decompose but are often typed as others.
_VARIANTS = {
    "æ": "ae",
    "œ": "oe",
    **dict(zip("øđħłŧ", "odhlt", strict=True)),
    "\N{LATIN SMALL LETTER DOTLESS I}": "i",
    "\N{ARABIC TATWEEL}": "",
    "\N{ARABIC LETTER ALEF WASLA}": "\N{ARABIC LETTER ALEF}",
    "\N{ARABIC LETTER KEHEH}": "\N{ARABIC LETTER KAF}",
    # Alef maksura, Farsi yeh and yeh barree.
    **dict.fromkeys("\u0649\u06cc\u06d2", "\N{ARABIC LETTER YEH}"),
    # Teh marbuta, and the Persian and Urdu forms of heh.
    **dict.fromkeys("\u0629\u06be\u06c1\u06c3\u06d5", "\N{ARABIC LETTER HEH}"),
}
_IOTA_SUBSCRIPT = "\u0345"  # a mark, but case folding makes a letter of it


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
def symbols() -> list[int]:
    """Those of the listed symbols that are neither emoji nor made of other characters."""
    free = {*code_points(Kind.SEPARATOR), *code_points(Kind.SIGN)}
    return sorted(free.intersection(chain(map(ord, _SYMBOLS), *_SYMBOL_BLOCKS)))


@cache
def folds(with_symbols: bool = False, without_accents: bool = False) -> dict[int, str]:
    """What replaces each FOLDED character. No replacement needs folding again."""
    characters = [chr(point) for point in code_points(Kind.FOLDED)]
    plain = {ord(c): str(unicodedata.decimal(c)) for c in characters if c.isdecimal()}
    plain |= dict.fromkeys(map(ord, "\u2010\u2012\u2013\u2212"), "-")
    added = {ord(letter): _VARIANTS[letter] for letter in _VARIANTS if without_accents}
    if with_symbols:
        added[ord("\N{ARABIC DECIMAL SEPARATOR}")] = "."
        text = "\n".join(f"^{c} " if _is_superscript(c) else c for c in characters)
    else:
        text = "\n".join(characters)
    for _ in range(2):  # a decomposition may hold capitals, and a case fold may decompose
        text = unicodedata.normalize("NFKD", text)
        text = (text.replace(_IOTA_SUBSCRIPT, "") if without_accents else text).casefold()
    replacements = text.translate(plain | added).split("\n")
    return dict(zip(map(ord, characters), replacements, strict=True)) | added


def _is_superscript(character: str) -> bool:
    return unicodedata.decomposition(character).startswith("<super>")


@cache
def kernel_tables(
    with_symbols: bool = False, without_accents: bool = False
) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """An entry per code point, and the replacements, each ended by a zero.

    An entry's low byte is the kind. The rest is a mark's combining class, or where a folded
    character's replacement starts.
    """
    number = {kind: at for at, kind in enumerate(Kind)}
    entries = np.zeros(0x110000, np.uint32)
    for kind in Kind:
        if kind != Kind.LETTER:  # zero already, and pages left untouched cost no memory
            for run in ranges(kind):
                entries[run.start : run.stop] = number[kind]
    if with_symbols:
        entries[symbols()] = number[Kind.WORD]
        entries[ord(".")] = number[Kind.SIGN]  # words.h blanks all but decimal points
    marks = list(code_points(Kind.MARK))
    entries[marks] |= np.array([unicodedata.combining(chr(mark)) << 8 for mark in marks], np.uint32)
    folded = folds(with_symbols, without_accents)
    joined = "\0".join(["", *folded.values(), ""])
    replacements = np.frombuffer(joined.encode("utf-32-le"), "<u4").astype(np.uint32)
    starts = np.flatnonzero(replacements == 0)[:-1] + 1
    entries[list(folded)] = starts << 8 | number[Kind.FOLDED]
    return entries, replacements


@cache
def capitals(with_symbols: bool = False, without_accents: bool = False) -> dict[int, str]:
    """Each capital, and the small letter that its replacement starts with."""
    replaced = folds(with_symbols, without_accents).items()
    return {point: fold[0] for point, fold in replaced if chr(point).lower() != chr(point)}


@cache
def case_table(with_symbols: bool = False, without_accents: bool = False) -> NDArray[np.uint8]:
    """For each code point "A" if it is a capital, "a" if it is a small letter, or else zero."""
    table, found = np.zeros(0x110000, np.uint8), capitals(with_symbols, without_accents)
    table[list(found)] = ord("A")
    table[list(map(ord, found.values()))] = ord("a")
    return table


@cache
def entities() -> dict[str, str]:
    """HTML's entities by name, a list that the standard has closed.

    With them are "#128" to "#159", which HTML reads as Windows-1252.
    """
    named = {name[:-1]: meaning for name, meaning in html5.items() if name.endswith(";")}
    return named | {
        f"#{byte}": bytes([byte]).decode("cp1252", "ignore") or chr(byte)
        for byte in range(128, 160)
    }


@cache
def entity_table() -> NDArray[np.void]:
    """`entities` as rows of `Entity` in rewrite.h."""
    return np.array(sorted(entities().items()), [("name", "S32"), ("characters", "<U2")])
