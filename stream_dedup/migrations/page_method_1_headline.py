"""The headline of a web page under page method 1. It is frozen, like page_method_1.py."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from itertools import cycle, islice
from typing import TYPE_CHECKING

from stream_dedup.features._extract import BY_WORD

if TYPE_CHECKING:
    from resiliparse.parse.html import ElementNode, HTMLTree

_LONGEST = 300  # characters
_MOST_HEADINGS = 10
_SITE_NAME_WORDS = 3  # at most, as a rule
_ECHO = 0.25  # the share of a line's words that another text must have, to be about the same thing
_TITLE_SEPARATOR = re.compile(r"\s[-–—·•»«/>:]+\s|[|｜]")
_HOME = re.compile(r"(?:(?:https?:)?//[^/]+)?/?(?:index\.\w+)?")
_MASTHEAD = "nav *, footer *, dialog *, [role=dialog] *, [class*=logo], [id*=logo], .site-title"
_CONTENT = "main, article, [role=main]"

_words = lru_cache(maxsize=64)(BY_WORD.words)


@dataclass(frozen=True)
class Headline:
    """What a page calls itself. On some sites, one of these is the same on every page."""

    title: str = ""
    heading: str = ""
    og_title: str = ""
    is_heading_in_content: bool = False

    def lines(self, *, is_story_trusted: bool) -> tuple[str, ...]:
        """The heading if it is surely this page's own. Otherwise, the titles too."""
        title, heading, og_title = self.title, self.heading, self.og_title
        # Each is a sign that the heading is not the site's name, and two are enough.
        signs = (
            self.is_heading_in_content,
            len(_words(heading)) > _SITE_NAME_WORDS,
            _are_alike(heading, og_title) and (heading == og_title or heading not in og_title),
        )
        if is_story_trusted and sum(signs) >= 2:
            return (heading,)
        if heading and _are_alike(title, og_title):
            title = ""  # the same, with more decoration
        elif _are_alike(heading, og_title):
            og_title = ""
        return tuple(filter(None, dict.fromkeys([title, og_title, heading])))

    def is_subject_of(self, text: str) -> bool:
        """Whether the text takes up the headline's words, apart from quoting it once."""
        line = self.heading or self.title
        text = text.replace(line, " ", 1)
        return _echoes(line, text) or _echoes(self.og_title, text)


def headline_features(lines: tuple[str, ...]) -> list[str]:
    """Word by word, so that a reworded headline is still partly the same.

    A word that not every line has is joined to such a word of each other line. So if any one
    line is replaced, all the features change, and not just its own.
    """
    each = [_words(line) for line in lines]
    shared = set.intersection(*map(set, each)) if each else set()
    unshared = [own for line in each if (own := [word for word in line if word not in shared])]
    joined = zip(*map(cycle, unshared), strict=False)
    return [*sorted(shared), *map(" ".join, islice(joined, max(map(len, unshared), default=0)))]


def find_headline(tree: "HTMLTree", open_graph: dict[str, str]) -> Headline:
    site = _tidy(open_graph.get("og:site_name", ""))
    title_parts, og_parts = (_parts(t, site) for t in (tree.title, open_graph.get("og:title")))
    headings = _headings(tree, site)
    title = " ".join(title_parts)
    like_the_title = (line for line in headings if _are_alike(line, title))
    heading = next(like_the_title, next(iter(headings), ""))
    is_in_content = headings.get(heading, False)
    for parts in title_parts, og_parts:
        if parts[1:] and parts[-1] == heading:  # where a site usually signs its name
            parts.pop()
            is_in_content = False
    return Headline(
        max(title_parts, key=len, default=""),
        heading,
        max(og_parts, key=len, default=""),
        is_in_content,
    )


def _parts(title: str | None, site: str) -> list[str]:
    """Of a title such as "Ferry leaves earlier | News | The Courier", less the site's name."""
    parts = map(_tidy, _TITLE_SEPARATOR.split((title or "")[:_LONGEST]))
    return [part for part in parts if part and part != site]


def _headings(tree: "HTMLTree", site: str) -> dict[str, bool]:
    """The <h1> in the content, or else the others, each with whether it is in the content."""
    headings = tree.body.query_selector_all("h1")[:_MOST_HEADINGS] if tree.body else []
    found = {
        line: heading.closest(_CONTENT) is not None
        for heading in headings
        if not _is_masthead(heading) and (line := _tidy(heading.text or "")) and line != site
    }
    return {line: True for line, is_in_content in found.items() if is_in_content} or found


def _is_masthead(heading: "ElementNode") -> bool:
    link = heading.query_selector("a[href]") or heading.closest("a[href]")
    address = link.getattr("href") if link else None
    return bool(address and _HOME.fullmatch(address)) or heading.matches(_MASTHEAD)


def _are_alike(a: str, b: str) -> bool:
    first, second = set(_words(a)), set(_words(b))
    return len(first & second) > _ECHO * max(len(first), len(second))


def _echoes(line: str, text: str) -> bool:
    """Whether enough of the line's words are in the text. A word counts by its length."""
    own, folded = _words(line), unicodedata.normalize("NFKD", text).casefold()
    return sum(len(word) for word in own if word in folded) > _ECHO * sum(map(len, own))


def _tidy(text: str) -> str:
    """On one line, or "" if it has no words."""
    line = " ".join(text.split())[:_LONGEST]
    return line if any(map(str.isalnum, line)) else ""
