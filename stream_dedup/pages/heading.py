"""Chooses a page's heading, which is what the heading guard compares."""

import re
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stream_dedup.features._extract import BY_WORD
from stream_dedup.pages.markup import MARKS, Layout

_LONGEST = 500  # characters
_MOST_CANDIDATES = 20
_TITLE_SEPARATOR = re.compile(r"\s[-–—·•»«/>:]+\s|[|｜]")


class _Candidate(NamedTuple):
    tag: str
    text: str
    words: set[str]
    may_be_masthead: bool
    """Whether it is a link, or stands where a site's name would."""
    is_in_content: bool


def find_heading(layout: Layout, title: str, og_title: Callable[[], str]) -> str:
    """The <h1> that is most like the title, and the titles too unless they confirm it.

    Some sites have their own name, or "Product", in every <h1>. A title that is not needed is left
    out, because it often holds a version number. An <h1> outside the content is joined by the
    content's own <h1>, or else by an <h2> that the title contains.
    """
    title = " ".join(title[:_LONGEST].split())
    in_title = _words(title)

    def rank(each: _Candidate) -> tuple[bool, float]:
        count, shared = len(each.words), len(each.words & in_title)
        return not each.may_be_masthead, shared**2 * min(count, 6) / count**2

    candidates = _candidates(layout, "h1")
    h1 = max(candidates, key=rank, default=_Candidate("h1", "", set(), True, False))
    in_h1 = h1.words
    # A site signs its name at the end of a title, so the last part confirms nothing.
    *unsigned, _ = _TITLE_SEPARATOR.split(title)
    is_confirmed = not h1.may_be_masthead and in_h1 <= _words(" ".join(unsigned) or title)
    lines, known = [h1.text], in_h1
    if not (is_confirmed and in_h1 < in_title):
        for line in title, " ".join(og_title()[:_LONGEST].split()):
            if not (words := _words(line)) <= known and not (is_confirmed and in_h1 <= words):
                lines, known = [*lines, line], known | words
    # An <h1> outside the content may name the site or a section, even if the title confirms it.
    if not h1.is_in_content:
        for each in [*candidates, *_candidates(layout, "h2")]:
            is_own = each.is_in_content and not each.may_be_masthead
            if is_own and not each.words <= known and (each.tag == "h1" or each.words <= in_title):
                lines.append(each.text)
                break
    return "\n".join(filter(None, lines))


def shows_title(texts: Iterable[str], title: str) -> bool:
    """Whether the title names both a site and a page, and the texts show each of those names."""
    parts = _TITLE_SEPARATOR.split(" ".join(title[:_LONGEST].split()).replace(": ", " : "))
    shown = "\n".join(texts)
    return len(parts) > 1 and all(part.strip() in shown for part in parts)


def _candidates(layout: Layout, tag: str) -> list[_Candidate]:
    element_of = layout.marks[:, MARKS.index(tag)]
    places = np.flatnonzero(element_of >= 0)[:_MOST_CANDIDATES].tolist()
    if not places:
        return []
    is_masthead = layout.within(".logo", "nav", "footer", "dialog")
    is_masthead |= layout.column("linked") == layout.column("letters")
    is_content = layout.within("main", "article")
    if not is_content.any():
        is_content = ~layout.within("header", ".header", "aside", ".side")
    found = []
    for _, group in groupby(places, element_of.__getitem__):
        first, *others = group
        text = " ".join(layout.texts[at] for at in (first, *others))[:_LONGEST]
        if words := _words(text):
            found.append(_Candidate(tag, text, words, is_masthead[first], is_content[first]))
    return found


def _words(text: str) -> set[str]:
    return set(BY_WORD.words(text))
