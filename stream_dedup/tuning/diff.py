"""Word by word, where two documents differ. What the filter ignores is no difference."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from itertools import islice
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.features.document import LONGEST_SHINGLE, Document, Fields, Page
from stream_dedup.features.text_options import PLAIN, TextOptions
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
_USUAL_EDITS = 31  # with this hint, similar texts are aligned in linear time

# Over the roles of characters. Punctuation stays with the word that it touches.
_TOKEN = re.compile(r"(?:L[LM]*+|WM*+)(?:[SM ]* |S*)")
_ENTITY = re.compile(r"&(?:amp;)*#?\w{1,31};", re.ASCII)
_DECIMAL_POINT = re.compile(r"(?<![^\W\d])\.(?=\d)")

# What features/rewrite.h takes out of a text, as patterns, which tell where it stood.
# A link ends at the first character that is not ASCII, since Chinese may follow without a space.
LINK = re.compile(
    r"(?:https?://|ftp://|(?<![a-z0-9])www\.)[-a-z0-9!#$%&'*+,./:;=?@_~]*", re.IGNORECASE | re.ASCII
)
# The payload of a `data:` address, after its media type.
PAYLOAD = re.compile(
    r"(data:(?=(?:application|audio|font|image|model|text|video)/|;)[-+./;=a-z0-9]{0,100},)"
    r"([-a-z0-9!#$%&'*+,./:;=?@_~]*)",
    re.IGNORECASE | re.ASCII,
)
QUOTE = re.compile(r"(?<![^\r\n])[ \t]*>[^\r\n]*")
_NAME = "[a-zA-Z0-9_\xc0-\u052f]"  # the letters are Latin, Greek and Cyrillic
MENTION = re.compile(
    rf"(?<!{_NAME})(?:(?:[rR][tT]|[vV][iI][aA])[ \t:]+)?@{_NAME}+(?:[-.@]{_NAME}+)*"
)
COLOUR_CODE = re.compile(r"\x1b[\[(][0-?]*[a-zA-Z]")
_LETTER = "[a-zA-Z\xc0-\u052f\u1e00-\u1fff\ufb00-\ufb06]"
LINE_END_HYPHEN = re.compile(rf"(?<={_LETTER})[-\xad\u2010][ \t]*(?:\r\n?|\n)[ \t]*(?={_LETTER})")
_IGNORED = {"links": LINK, "mentions": MENTION, "quotes": QUOTE}


class Token(NamedTuple):
    """Spellings that the filter takes for the same have the same `key`."""

    key: Hashable
    spelling: str


class Hunk(NamedTuple):
    """Words of each document, each spelled with the punctuation and space around it."""

    is_same: bool
    a: list[str]
    b: list[str]


class Diff(NamedTuple):
    """Unless `is_complete`, it covers only the start of the documents."""

    hunks: list[Hunk]
    is_complete: bool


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


def shortened(words: Sequence[str], kept: int) -> tuple[str, int, str]:
    """`kept` words, the number left out, and `kept` more. Or all, if that would save little."""
    shown = [word if len(word) <= _LONGEST_WORD else f"{word[:_LONGEST_WORD]}… " for word in words]
    if len(shown) < 3 * kept:
        return "".join(shown), 0, ""
    return "".join(shown[:kept]), len(shown) - 2 * kept, "".join(shown[-kept:])


def _hunks(a: list[Token], b: list[Token]) -> Iterator[Hunk]:
    left, right = ([token.spelling for token in side] for side in (a, b))
    done_a = done_b = 0
    for i, j, length in _equal_runs(*([token.key for token in side] for side in (a, b))):
        if (i, j) != (done_a, done_b):
            yield Hunk(False, left[done_a:i], right[done_b:j])
        done_a, done_b = i + length, j + length
        if length:
            yield Hunk(True, left[i:done_a], right[j:done_b])


def _equal_runs(a: list[Hashable], b: list[Hashable]) -> list[tuple[int, int, int]]:
    """As difflib's matching blocks, which take minutes over long or repetitive texts."""
    runs = [(len(a), len(b), 0)]
    for run in reversed(Levenshtein.opcodes(a, b, score_hint=_USUAL_EDITS).as_matching_blocks()):
        i, j, length = runs[-1]
        # Words that could as well join the next run would split a passage in two.
        if a[i - run.size : i] == b[j - run.size : j]:
            runs[-1] = i - run.size, j - run.size, length + run.size
        else:
            runs.append((run.a, run.b, run.size))
    return runs[::-1]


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
