"""Text to words, characters and numbers, in plain Python: the specification of the C headers."""

import re
import sys
import unicodedata
from functools import cache

from stream_dedup.features.characters import (
    Kind,
    capitals,
    code_points,
    entities,
    folds,
    ranges,
    symbols,
)
from stream_dedup.features.text_options import PLAIN, TextOptions
from stream_dedup.tuning.diff import COLOUR_CODE, LINE_END_HYPHEN, LINK, MENTION, PAYLOAD, QUOTE

UNSPACED_WINDOW = 4
LONGEST_SORTED_MARKS = 30
PAYLOAD_LETTERS = 16
# With `fold accents`, letters of these scripts lose their marks. As `is_accented` in fold.h.
ACCENTED_SCRIPTS = [
    range(0x0400),  # Latin and Greek
    range(0x0590, 0x0700),  # Hebrew and Arabic
    range(0x0750, 0x0780),  # more Arabic
]

_ENTITY = re.compile(r"(?:#([0-9]{1,8})|#[xX]([0-9a-fA-F]{1,8})|([0-9a-zA-Z]{1,31}));")
_WORD = r"(?:(?<![^ ])[-+](?=[0-9]))?[^-+# ]+(?:[+#]+(?![^- ]))?"


def words(text: str, options: TextOptions = PLAIN, before_capitals: str = "") -> list[str]:
    """The words of a text, decomposed and case-folded, with a letter put `before_capitals`.

    Decomposing makes the same texts equal as NFKC does, and needs no second pass to compose.
    A script without spaces gives every window of four letters, with their marks, as a word.
    """

    def pattern(template: str) -> re.Pattern[str]:
        return _pattern(template, options.symbols)

    text = _folded(text, options, before_capitals)
    text = pattern("[{combining}]{{2,{longest}}}").sub(_sort_marks, text)
    text = pattern("(?<![{L}{W}{U}{M}])[{M}]+").sub("", text)
    if "accents" in options.fold:
        text = pattern("(?<=[{L}])(?<=[{accented}])[{M}]+").sub("", text)
    alone = "[{W}{U}][{M}]*" if options.unit == "char" else "[{W}][{M}]*"
    text = pattern(alone).sub(r" \g<0> ", text)
    text = pattern("[{U}][{U}{M}]*").sub(_windows, text)
    if options.symbols:
        text = pattern("(?![{W}.])[{S}]").sub(" ", text)
        text = re.sub(r"(?<=[^ 0-9])\.|\.(?![0-9])", " ", text)  # all but decimal points
        found = re.findall("[^ ]+", text)
    else:
        found = re.findall(_WORD, pattern("[{S}]").sub(" ", text))
    if "numbers" in options.fold:
        return ["0" if re.search("[0-9]", word) else word for word in found]
    return found


def are_names(text: str, options: TextOptions) -> list[bool]:
    """For each word, whether it may be a name: whether it does not start with a small letter."""
    small = {*capitals(options.symbols, "accents" in options.fold).values()}
    if "numbers" in options.fold:
        small.add("0")
    return [word[0] not in small for word in words(text, options, before_capitals="A")]


def characters(text: str, options: TextOptions) -> list[str]:
    """The words' characters, each with its marks, and a space where two words need one."""
    stands_alone = _pattern("[{W}{U}]", options.symbols).match
    found: list[str] = []
    wants_space = False
    for word in words(text, options):
        if wants_space and not stands_alone(word):
            found.append(" ")
        found += _pattern(".[{M}]*").findall(word)
        wants_space = not stands_alone(word)
    return found


def figures(text: str, options: TextOptions) -> list[str]:
    """The numbers in a text, with their signs and points but without commas between thousands."""
    number = _pattern(r"(?:(?<![{L}{M}.-])-?\.?)?[0-9]+(?:[.,][0-9]+)*")
    found = number.findall(_folded(text, options))
    return [re.sub(",(?=[0-9]{3}(?![0-9]))", "", figure) for figure in found]


def quick_hash(text: str) -> int:
    """Of an ASCII text, made a character at a time with the last step of XXH64."""
    state = 0
    for byte in text.encode():
        state = (state + byte) % 2**64
        state = (state ^ state >> 33) * 0xC2B2AE3D27D4EB4F % 2**64
        state = (state ^ state >> 29) * 0x165667B19E3779F9 % 2**64
        state ^= state >> 32
    return state


def _folded(text: str, options: TextOptions, before_capitals: str = "") -> str:
    text = COLOUR_CODE.sub("", text)
    if "entities" in options.fold:
        text = _decode_entities(text)
    text = PAYLOAD.sub(_payload_as_word, text)
    if "quotes" in options.fold:
        text = QUOTE.sub("", text)
    if "links" in options.fold:
        text = LINK.sub(" ", text)
    if "mentions" in options.fold:
        text = MENTION.sub(" ", text)
    if not options.symbols:  # where it may be a minus
        text = LINE_END_HYPHEN.sub("", text)
    return text.translate(
        _replacements(options.symbols, "accents" in options.fold, before_capitals)
    )


def _payload_as_word(address: re.Match[str]) -> str:
    """Letters that spell its hash. Digits would count as figures."""
    head, payload = address.groups()
    digest, count = quick_hash(payload), min(len(payload), PAYLOAD_LETTERS)
    return head + "".join(chr(ord("a") + (digest >> 4 * at & 15)) for at in range(count))


def _decode_entities(text: str) -> str:
    """An entity that was escaped twice, as in &amp;lt;, is decoded whole."""
    pieces = text.split("&")
    for at, rest in enumerate(pieces[1:], 1):
        meaning = "&"
        while meaning == "&" and (match := _ENTITY.match(rest)) and (decoded := _meaning(match)):
            meaning, rest = decoded, rest[match.end() :]
        pieces[at] = meaning + rest
    return "".join(pieces)


def _meaning(entity: re.Match[str]) -> str | None:
    decimal, hexadecimal, name = entity.groups()
    if name:
        return entities().get(name)
    point = int(decimal) if decimal else int(hexadecimal, 16)
    return entities().get(f"#{point}", chr(point)) if 0 < point <= sys.maxunicode else None


def _sort_marks(marks: re.Match[str]) -> str:
    return "".join(sorted(marks[0], key=unicodedata.combining))


def _windows(run: re.Match[str]) -> str:
    letters = _pattern("[{U}][{M}]*").findall(run[0])
    starts = range(max(1, len(letters) - UNSPACED_WINDOW + 1))
    return " ".join(["", *("".join(letters[at : at + UNSPACED_WINDOW]) for at in starts), ""])


@cache
def _replacements(
    with_symbols: bool, without_accents: bool, before_capitals: str
) -> dict[int, str]:
    ignored = dict.fromkeys(code_points(Kind.IGNORED), "")
    replaced = folds(with_symbols, without_accents).copy()
    for point in capitals(with_symbols, without_accents):
        replaced[point] = before_capitals + replaced[point]
    return {point: fold.translate(ignored) for point, fold in replaced.items()} | ignored


@cache
def _pattern(template: str, with_symbols: bool = False) -> re.Pattern[str]:
    """Compiles a pattern in which {L}, {M} and so on stand for the characters of a kind."""
    runs = {kind.value: ranges(kind) for kind in Kind} | {"accented": ACCENTED_SCRIPTS}
    if with_symbols:
        runs["W"] += [range(point, point + 1) for point in symbols()]
    classes = {
        name: "".join(f"\\U{run[0]:08x}-\\U{run[-1]:08x}" for run in runs[name]) for name in runs
    }
    combining = "".join(filter(unicodedata.combining, map(chr, code_points(Kind.MARK))))
    return re.compile(template.format(**classes, combining=combining, longest=LONGEST_SORTED_MARKS))
