"""A document as it was written, cut into the words that the filter sees."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from stream_dedup.features.document import LONGEST_SHINGLE, Document, Fields
from stream_dedup.sketch.sketcher import Sketcher

_BY_WORD, _BY_PHRASE = Sketcher(shingle=1), Sketcher(shingle=LONGEST_SHINGLE)
# Over the roles of characters. Punctuation stays with the word that it touches.
_TOKEN = re.compile(r"(?:L[LM]*+|WM*+)(?:[SM ]* |S*)")


class Token(NamedTuple):
    """Spellings that the filter takes for the same have the same `key`."""

    key: object
    spelling: str


def text_of(document: Document) -> str:
    if isinstance(document, Fields):
        return "\n".join(text for text, _ in document.parts)
    if isinstance(document, str | None):
        return document or ""
    return "".join(token.spelling for token in tokens(document))


def tokens(document: Document) -> Iterator[Token]:
    """Their spellings add up to `text_of(document)`. A mapping has one for each feature."""
    if not isinstance(document, str | Fields | None):
        for name, weight in sorted(document.items()):
            if weight:
                yield Token((name, weight), f"{name}: {str(weight).removesuffix('.0')}\n")
        return
    text, start = text_of(document), 0
    for match in _TOKEN.finditer(text.translate(_ROLES)):
        spelling, start = text[start : match.end()], match.end()
        yield Token(_key(spelling), spelling)
    if rest := text[start:]:
        yield Token(_key(rest), rest)


def count_words(text: str) -> int:
    return int(_BY_WORD.weighted_set(text).weights.sum())


@lru_cache(maxsize=2**16)
def _key(spelling: str) -> bytes:
    return _BY_PHRASE.weighted_set(spelling).hashes.tobytes()


class _Roles(dict[int, str]):
    """Letter, Mark, Word by itself, Separator or space. Found by asking the tokeniser."""

    def __missing__(self, point: int) -> str:
        character = chr(point)
        alone, between = count_words(character), count_words(f"a{character}a")
        if character.isspace():
            role = " "
        elif between == 1:
            role = "L" if alone else "M"
        else:
            role = "W" if alone else "S"
        self[point] = role
        return role


_ROLES = _Roles()
