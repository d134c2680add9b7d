"""Word by word, where two documents differ. What the filter ignores is no difference.

difflib alone takes minutes over long or repetitive texts. So runs that occur once on each side
pin the texts together, as in a patience diff, and difflib gets only small gaps between them.
"""

import re
from bisect import bisect_left
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cache, lru_cache
from itertools import islice
from typing import NamedTuple

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.features.document import LONGEST_SHINGLE, Document, Fields, Page
from stream_dedup.features.text_options import PLAIN, TextOptions
from stream_dedup.features.words import COLOUR_CODE, LINE_END_HYPHEN, LINK, MENTION, PAYLOAD, QUOTE
from stream_dedup.sketch.sketcher import Sketcher

DIFFERENCES = {
    "numbers": "each text has a number that the other lacks",
    "names": "each text has a name that the other lacks",
    "negation": "a negation is added or removed",
    "passage": "each text has a passage of its own",
    "addition": "the later text adds many words",
    "words": "words are replaced or added",
    "heading": "the headings differ",
    "field": "one field is under the threshold by itself",
    "unverified": "the guard cannot check the earlier text",
}
"""What each `difference` of a verdict means."""

_LONGEST_WORD = 200  # characters shown, when shortening

# Over the roles of characters. Punctuation stays with the word that it touches.
_TOKEN = re.compile(r"(?:L[LM]*+|WM*+)(?:[SM ]* |S*)")
_ENTITY = re.compile(r"&(?:amp;)*#?\w{1,31};", re.ASCII)
_DECIMAL_POINT = re.compile(r"(?<![^\W\d])\.(?=\d)")
_IGNORED = {"links": LINK, "mentions": MENTION, "quotes": QUOTE}

Pair = tuple[int, int]

_ANCHOR_LENGTH = 4
_LARGEST_GAP = 100_000  # the product of its two lengths
_ALL_GAPS = 2_000_000


class Token(NamedTuple):
    """Spellings that the filter takes for the same have the same `key`."""

    key: object
    spelling: str


@dataclass(frozen=True)
class Hunk:
    """Words of each document, each spelled with the punctuation and space around it."""

    is_same: bool
    a: list[str]
    b: list[str]


@dataclass(frozen=True)
class Diff:
    """Unless `is_complete`, it covers only the start of the documents."""

    hunks: list[Hunk]
    is_complete: bool


class Passage(NamedTuple):
    """Text to show, with the number of words that are left out between `start` and `end`."""

    start: str
    skipped: int = 0
    end: str = ""


def word_diff(a: Document, b: Document, most_words: int, options: TextOptions = PLAIN) -> Diff:
    left, right = (list(islice(tokens(each, options), most_words + 1)) for each in (a, b))
    is_complete = max(len(left), len(right)) <= most_words
    hunks = list(_hunks(left[:most_words], right[:most_words]))
    if min(len(left), len(right)) > most_words and len(hunks) > 1 and not hunks[-1].is_same:
        hunks.pop()  # it may come only of where the two were cut
    return Diff(hunks, is_complete)


def verdict_diff(
    a: Document, b: Document, verdict: Verdict, most_words: int, options: TextOptions
) -> Diff:
    """The diff that explains the verdict on B. Of pages, a guard reads more than the main text."""
    if verdict.difference not in (None, "heading"):
        a, b = (
            "\n".join([text_of(each), each.other_text, *each.images])
            if isinstance(each, Page)
            else each
            for each in (a, b)
        )
    return word_diff(a, b, most_words, options)


def shortened(words: Sequence[str], kept: int) -> Passage:
    """`kept` words from each end, or all of them if that would save little."""
    if len(words) < 3 * kept:
        return Passage(_joined(words))
    return Passage(_joined(words[:kept]), len(words) - 2 * kept, _joined(words[-kept:]))


def _joined(words: Sequence[str]) -> str:
    return "".join(w if len(w) <= _LONGEST_WORD else f"{w[:_LONGEST_WORD]}… " for w in words)


def _hunks(a: list[Token], b: list[Token]) -> Iterator[Hunk]:
    runs = [[0, 0, 0]]  # of equal words: the start in a, the start in b, the length
    for i, j in align([token.key for token in a], [token.key for token in b]):
        start_a, start_b, length = runs[-1]
        if (i, j) == (start_a + length, start_b + length):
            runs[-1][2] += 1
        else:
            runs.append([i, j, 1])
    left, right = ([token.spelling for token in side] for side in (a, b))
    done_a = done_b = 0
    for i, j, length in [*runs, [len(a), len(b), 0]]:
        if (i, j) != (done_a, done_b):
            yield Hunk(False, left[done_a:i], right[done_b:j])
        done_a, done_b = i + length, j + length
        if length:
            yield Hunk(True, left[i:done_a], right[j:done_b])


def text_of(document: Document) -> str:
    if isinstance(document, Page):
        fields = [text for text, _ in document.parts[: document.first_block] if text]
        lines = [*fields, *(text for text, _ in document.main_blocks)]
        return "\n".join([*(h for h in document.heading.splitlines() if h not in lines), *lines])
    if isinstance(document, Fields):
        return "\n".join(text for text, _ in document.parts if text)
    if isinstance(document, str | None):
        return document or ""
    return "".join(token.spelling for token in tokens(document))


def tokens(document: Document, options: TextOptions = PLAIN) -> Iterator[Token]:
    """Their spellings add up to `text_of(document)`. A mapping has one for each feature."""
    if isinstance(document, Mapping):
        for name, weight in sorted(document.items()):
            if weight:
                yield Token((name, weight), f"{name}: {str(weight).removesuffix('.0')}\n")
        return
    text, start = text_of(document), 0
    for match in _TOKEN.finditer(_roles(text, options)):
        spelling, start = text[start : match.end()], match.end()
        yield Token(_key(spelling, options), spelling)
    if rest := text[start:]:
        yield Token(_key(rest, options), rest)


def count_words(text: str, options: TextOptions = PLAIN) -> int:
    return int(_sketcher(1, options).weighted_set(text).weights.sum())


def _roles(text: str, options: TextOptions) -> str:
    """For each character: Letter, Mark, Word by itself, Separator or space."""
    roles = list(text.translate({ord(each): _role(each, options) for each in set(text)}))
    if options.symbols:
        for match in _DECIMAL_POINT.finditer(text):
            roles[match.start()] = "W"
    for joining in [COLOUR_CODE] if options.symbols else [COLOUR_CODE, LINE_END_HYPHEN]:
        for match in joining.finditer(text):
            roles[match.start() : match.end()] = "M" * len(match[0])
    if "entities" in options.fold:
        for match in _ENTITY.finditer(text):
            role = _role(match[0], options)
            filler = "S" if role == "S" else "M"
            roles[match.start() : match.end()] = role.ljust(len(match[0]), filler)
    for match in PAYLOAD.finditer(text):
        roles[match.start() : match.end()] = "L" * len(match[0])
    for fold, pattern in _IGNORED.items():
        for match in pattern.finditer(text) if fold in options.fold else ():
            roles[match.start() : match.end()] = " " * len(match[0])
    return "".join(roles)


@lru_cache(maxsize=2**16)
def _role(character: str, options: TextOptions) -> str:
    """Found by asking the tokeniser."""
    if character.isspace():
        return " "
    alone, between = count_words(character, options), count_words(f"a{character}a", options)
    if between == 1:
        return "L" if alone else "M"
    return "W" if alone else "S"


@lru_cache(maxsize=2**16)
def _key(spelling: str, options: TextOptions) -> bytes:
    return _sketcher(LONGEST_SHINGLE, options).weighted_set(spelling).hashes.tobytes()


@cache
def _sketcher(shingle: int, options: TextOptions) -> Sketcher:
    """Always by word: with `--unit char`, shingles are made of the same words' characters."""
    return Sketcher(shingle=shingle, symbols=options.symbols, fold=options.fold)


def align(a: Sequence[Hashable], b: Sequence[Hashable]) -> Iterator[Pair]:
    """Places (i, j) at which a[i] == b[j], with both i and j rising."""
    i = j = 0
    allowance = _ALL_GAPS
    for end_i, end_j in [*_rising(_anchors(a, b)), (len(a), len(b))]:
        while i < end_i and j < end_j and a[i] == b[j]:
            yield i, j
            i, j = i + 1, j + 1
        tail = 0
        while tail < min(end_i - i, end_j - j) and a[end_i - tail - 1] == b[end_j - tail - 1]:
            tail += 1
        gap_a, gap_b = a[i : end_i - tail], b[j : end_j - tail]
        if 1 < (cost := len(gap_a) * len(gap_b)) <= min(_LARGEST_GAP, allowance):
            allowance -= cost
            matcher = SequenceMatcher(None, gap_a, gap_b, autojunk=False)
            for at_a, at_b, length in matcher.get_matching_blocks():
                yield from ((i + at_a + k, j + at_b + k) for k in range(length))
        yield from ((end_i - k, end_j - k) for k in range(tail, 0, -1))
        i, j = end_i, end_j


def _anchors(a: Sequence[Hashable], b: Sequence[Hashable]) -> list[Pair]:
    in_b = _unique_runs(b)
    return [(i, in_b[run]) for run, i in _unique_runs(a).items() if run in in_b]


def _unique_runs(items: Sequence[Hashable]) -> dict[Hashable, int]:
    places: dict[Hashable, int] = {}
    shifted = (items[start:] for start in range(_ANCHOR_LENGTH))
    for place, run in enumerate(zip(*shifted, strict=False)):
        places[run] = -1 if run in places else place
    return {run: place for run, place in places.items() if place >= 0}


def _rising(pairs: list[Pair]) -> list[Pair]:
    """The longest chain of pairs in which j rises as i does."""
    lowest_ends: list[int] = []  # the lowest j that a chain of each length ends in
    lengths = []
    for _, j in pairs:
        length = bisect_left(lowest_ends, j)
        lowest_ends[length : length + 1] = [j]
        lengths.append(length)
    chain: list[Pair] = []
    for pair, length in zip(reversed(pairs), reversed(lengths), strict=True):
        if length == len(lowest_ends) - len(chain) - 1:
            chain.append(pair)
    return chain[::-1]
