"""The ordinary words that the guard on facts does not take for light edits.

Stored originals have counted them, so a change to either list needs a new format version.
"""

import unicodedata
from functools import cache

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh64_intdigest

# As in counts.h.
_LISTED_BITS, _NEGATION, _NUMBER_WORD, _WORD_CLASSES = 10, 1, 2, 3


def _as_folded(text: str) -> frozenset[str]:
    return frozenset(unicodedata.normalize("NFKD", text).split())


# The "t" is what is left of "don't" and "isn't".
NEGATIONS = _as_folded(
    "not no never none nor cannot t without nicht kein keine keinen nie ohne pas non jamais sans "
    "nunca não nao niet geen inte ikke değil degil tidak không не нет ні δεν لا لم لن ليس לא नहीं "
    "안 못 不 没 沒 未 无 無 非"
)
# "One" is more often a pronoun, but "from one to two" must not pass for a light edit.
NUMBER_WORDS = _as_folded(
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen "
    "sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty ninety "
    "hundred thousand million billion trillion"
)


def word_hash(word: str) -> int:
    """Padding gives nearly all words one length, which the kernel hashes without a branch."""
    return xxh64_intdigest(word.encode().ljust(16, b"\0"))


@cache
def listed_words() -> tuple[NDArray[np.uint64], int]:
    """`ListedWords` of counts.h: slots, and a multiplier that gives each word a slot of its own."""
    classes = dict.fromkeys(NEGATIONS, _NEGATION) | dict.fromkeys(NUMBER_WORDS, _NUMBER_WORD)
    hashes = np.fromiter(map(word_hash, classes), np.uint64)
    multiplier = 1
    while len(set(places := (hashes * multiplier >> 64 - _LISTED_BITS).tolist())) < len(hashes):
        multiplier += 2
    slots = np.zeros(2**_LISTED_BITS, np.uint64)
    slots[places] = hashes & ~np.uint64(_WORD_CLASSES) | np.fromiter(classes.values(), np.uint64)
    return slots, multiplier
