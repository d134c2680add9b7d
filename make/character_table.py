"""Prints stream_dedup/features/characters.json. It was run once: a new table changes sketches.

Needs Python 3.11, for Unicode 14, and the `regex` package, for scripts and emoji.
"""

import itertools
import json
import sys
import unicodedata

import regex

IGNORED = regex.compile(r"\p{Default_Ignorable_Code_Point}")
SKIN_TONE = regex.compile(r"\p{Emoji_Modifier}")
EMOJI = regex.compile(r"[\p{Extended_Pictographic}\p{Regional_Indicator}]")
HAN_OR_KANA = regex.compile(r"[\p{scx=Han}\p{scx=Hiragana}\p{scx=Katakana}\U00020000-\U0003ffff]")
UNSPACED = regex.compile(r"[\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]")
DASHES = "\u2010\u2012\u2013\u2212"


def kind(character: str) -> str:
    category = unicodedata.category(character)
    if IGNORED.match(character):
        return "I"
    if unicodedata.normalize("NFKD", character).casefold() != character:
        return "F"
    if character in DASHES or (category == "Nd" and not character.isascii()):
        return "F"
    if character in "+-#":
        return "P"
    if category.startswith("M") or SKIN_TONE.match(character):
        return "M"
    if EMOJI.match(character):
        return "W"
    # What is unassigned or private counts as a letter: to drop it could make two texts one.
    if category[0] not in "LN" and category not in ("Cn", "Co"):
        return "S"
    if HAN_OR_KANA.match(character):
        return "W"
    return "U" if UNSPACED.match(character) else "L"


if unicodedata.unidata_version != "14.0.0":
    sys.exit("the table is of Unicode 14: run this with Python 3.11")
kinds = map(kind, map(chr, range(sys.maxunicode + 1)))
runs = [f"{name}{len(list(run))}" for name, run in itertools.groupby(kinds)]
lines = ["".join(runs[start : start + 36]) for start in range(0, len(runs), 36)]
print(json.dumps({"unicode": unicodedata.unidata_version, "runs": lines}, indent=1))
