"""Word by word, where two documents differ. What the filter ignores is no difference."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from stream_dedup.features.document import Document
from stream_dedup.features.text_options import PLAIN, TextOptions
from stream_dedup.tuning.alignment import align
from stream_dedup.tuning.tokens import Token, tokens

_LONGEST_WORD = 200  # characters shown, when shortening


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
