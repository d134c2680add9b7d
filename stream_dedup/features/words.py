"""Text to words, in plain Python: the specification of fold.h and words.h."""

import re
import unicodedata
from functools import cache

from stream_dedup.features.characters import Kind, code_points, folds, ranges

UNSPACED_WINDOW = 4
LONGEST_SORTED_MARKS = 30


def words(text: str) -> list[str]:
    """The words of a text, decomposed and case-folded.

    Decomposing makes the same texts equal as NFKC does, and needs no second pass to compose.
    A script without spaces gives every window of four letters, with their marks, as a word.
    """
    text = text.translate(_replacements())
    text = _pattern("[{combining}]{{2,{longest}}}").sub(_sort_marks, text)
    text = _pattern("(?<![{L}{W}{U}{M}])[{M}]+").sub("", text)
    text = _pattern("[{W}][{M}]*").sub(r" \g<0> ", text)
    text = _pattern("[{U}][{U}{M}]*").sub(_windows, text)
    text = _pattern("[{S}]").sub(" ", text)
    sign, body, ending = r"(?<![^ ])[-+](?=[0-9])", r"[^-+# ]+", r"[+#]+(?![^- ])"
    return re.findall(f"(?:{sign})?{body}(?:{ending})?", text)


def _sort_marks(marks: re.Match[str]) -> str:
    return "".join(sorted(marks[0], key=unicodedata.combining))


def _windows(run: re.Match[str]) -> str:
    letters = _pattern("[{U}][{M}]*").findall(run[0])
    starts = range(max(1, len(letters) - UNSPACED_WINDOW + 1))
    return " ".join(["", *("".join(letters[at : at + UNSPACED_WINDOW]) for at in starts), ""])


@cache
def _replacements() -> dict[int, str]:
    ignored = dict.fromkeys(code_points(Kind.IGNORED), "")
    return {point: fold.translate(ignored) for point, fold in folds().items()} | ignored


@cache
def _pattern(template: str) -> re.Pattern[str]:
    """Compiles a pattern in which {L}, {M} and so on stand for the characters of a kind."""
    classes = {
        kind.value: "".join(f"\\U{run[0]:08x}-\\U{run[-1]:08x}" for run in ranges(kind))
        for kind in Kind
    }
    combining = "".join(filter(unicodedata.combining, map(chr, code_points(Kind.MARK))))
    return re.compile(template.format(**classes, combining=combining, longest=LONGEST_SORTED_MARKS))
