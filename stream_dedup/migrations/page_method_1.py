"""Page method 1, for the states and pipelines of 0.1.0 and 0.2.0. It is frozen: do not change it.

An extractor guesses the page's story. On shops, forums and listings it sometimes takes a notice or
a menu for it, so its guess never decides alone. The headline always has a share of the weight, and
where the story is in doubt, the rest of the page is compared too.
"""

import re
import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import cycle, islice
from typing import TYPE_CHECKING

from xxhash import xxh64_hexdigest

from stream_dedup.features._extract import BY_WORD
from stream_dedup.features.charset import decode_page
from stream_dedup.features.document import Document, Fields, Html, Page
from stream_dedup.pages.limits import bare_text, within_limits
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.sketch.sketches import Sketches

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

# Of the text's weight. One text under two headlines is then 1 / (1 + 2 * 0.17) = 0.75 similar,
# under the default threshold. It is 0.85 similar to the bare text that an older state holds.
_HEADLINE_SHARE = 0.17

# Lengths, in characters.
_SURE_STORY = 1000
_SHORT = 250
_PLACEHOLDER = 50
_SHORT_IN_WORDS = 40

_LINKS = "a[href]"
_EMPTY_APP = "main:empty, #root:empty, #app:empty, #__next:empty, #__nuxt:empty, app-root:empty"
_FURNITURE = (
    "nav, footer, .footer, #footer, select, dialog, [role=navigation], [role=banner], "
    "[role=contentinfo], [role=dialog], [role=alertdialog]"
)
_ADVERTS = (  # the extractor keeps those that stand inside the story
    ".ad, .ads, .advert, .advertisement, .advertising, .adsbygoogle, .ad-banner, .ad-container, "
    ".ad-slot, .ad-unit, .ad-wrapper, [id^=div-gpt-ad], [id^=google_ads], [data-ad-slot]"
)

# A notice asks for consent or for scripts. Most languages borrow "cookie" and "JavaScript".
_NOTICE_SUBJECTS = "cookie", "javascript"
_NOTICE_REQUEST = re.compile(
    r"consent|privac|a[ck][cz]?ept|agree|partner|zustimm|einwillig|uses? cookies|"
    r"enable|disable|turn on|a[ck]tiv|browser|navigat|navega"
)


Parts = list[tuple[str, float]]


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


def former_rows(
    documents: Sequence[Document], sketches: Sketches, sketcher: Sketcher
) -> list[bytes]:
    """Each page's row by this method. Other documents, and pages that are empty today, get b""."""
    return [
        sketcher.sketch(_read(each)).row
        if isinstance(each, Html | Page) and now.total_weight
        else b""
        for each, now in zip(documents, sketches, strict=True)
    ]


def _read(page: Html | Page) -> Fields:
    markup = page.markup if isinstance(page.markup, str) else decode_page(page.markup)
    encoded = markup.encode(errors="replace")
    encoded, survey = within_limits(encoded, sys.maxsize)  # today's method has checked the depth
    content = _extracted(encoded.decode()) if survey else [(bare_text(encoded), 1)]
    fields = page.parts[: page.first_block] if isinstance(page, Page) else ()
    return Fields([*fields, *content])


def _extracted(html: str) -> Parts:
    from resiliparse.parse.html import HTMLTree

    tree = HTMLTree.parse(html)
    open_graph = _open_graph(tree)
    headline = find_headline(tree, open_graph)
    is_article = open_graph.get("og:type") == "article"

    story = _story(tree, html)
    if not is_article:  # the extractor is made for articles, and trims other pages less well
        story = _from_heading(story, headline.heading)
    is_on_topic = headline.is_subject_of(story)
    remainder = _without_notices(story)
    # A wall may have only one line that gives it away, but then it is not about the headline.
    is_walled = len(remainder) < len(story) * (0.75 if is_on_topic else 1)
    notice = ""
    if is_walled:
        kept = set(_lines(remainder))
        notice = " ".join(line for line in _lines(story) if line not in kept)
        story = remainder
    elif is_on_topic and len(story) >= _SHORT and (is_article or _fills_the_content(tree, story)):
        return _weighted(story, "", headline.lines(is_story_trusted=True))

    rest = _rest(tree, story)
    if (
        not _count_words(f"{story} {rest}")
        or (is_walled and len(rest) < _SHORT and not (is_article or _has_open_content(tree)))
        or _is_shell(tree, story, headline)
    ):
        return [("", 1)]
    lines = headline.lines(is_story_trusted=False)
    return _weighted(story, rest, lines, notice) if rest or lines or notice else [(story, 1)]


def _weighted(story: str, rest: str, headline: tuple[str, ...], notice: str = "") -> Parts:
    """The page's texts, then the features of its headline.

    `rest` is its other text, or "" if the story is trusted. `notice` is what was left out of the
    story for reading like one.
    """
    in_story, in_rest = _count_words(story), _count_words(rest)
    # The rest counts as much as a doubtful story, unless it is only a few stray words. And the
    # story may be a short post among boilerplate, so it keeps at least a fifth of the weight.
    story_weight = max(1, in_rest / 4 / max(in_story, 1))
    rest_weight = max(1, in_story / max(in_rest, _SHORT_IN_WORDS))
    texts = [(story, story_weight, in_story), (rest, rest_weight, in_rest)]
    total = sum(weight * count for _, weight, count in texts)
    features = headline_features(headline)
    if notice:
        # It may really be a post about cookies or JavaScript, so two pages that differ in it
        # must count as under different headlines. A real notice is the same on both.
        mark = xxh64_hexdigest(notice.encode(errors="replace"))
        marked = [" ".join(word + mark for word in feature.split()) for feature in features]
        features = marked or [mark]
    parts = [(text, weight) for text, weight, count in texts if count]
    return parts + [(feature, _HEADLINE_SHARE * total / len(features)) for feature in features]


def _open_graph(tree: "HTMLTree") -> dict[str, str]:
    """From the body too, since a stray element ends the head early. The first of a name wins."""
    # To iterate over the list of nodes itself would take quadratic time.
    tags = tree.document.query_selector_all("meta[property]").values() if tree.document else []
    return {tag["property"]: tag.getattr("content") or "" for tag in reversed(tags)}


def _story(tree: "HTMLTree", html: str) -> str:
    story = _text(tree, main_content=True)
    if tree.body and tree.body.query_selector(_ADVERTS):
        without_adverts = _text(tree, _ADVERTS, main_content=True)
        # Where adverts are most of the page, as in classifieds, they are its content.
        if len(without_adverts) >= max(_SHORT, len(story) / 2):
            story = without_adverts
    if len(story) >= _SHORT:
        return story
    # The extractor found next to nothing. A menu or footer that is never closed takes the story in.
    is_unclosed = any(html.count(f"<{tag}") > html.count(f"</{tag}") for tag in ("nav", "footer"))
    if is_unclosed or not story:
        prose = _text(tree, _LINKS, *([] if is_unclosed else [_FURNITURE, "aside"]))
        return prose if len(prose) >= _SURE_STORY else story
    return story


def _from_heading(story: str, heading: str) -> str:
    """Without the banners and menus above the heading, unless they are most of the text."""
    start = story.find(f"\n{heading}\n") if heading else -1
    return story[start + 1 :] if start < len(story) / 2 else story


def _fills_the_content(tree: "HTMLTree", story: str) -> bool:
    """False if the story only introduces links or replies, or lies outside the main element."""
    main, is_long = _main(tree), len(story) >= _SURE_STORY
    most = len(story) * (4 if is_long else 2)
    if main is None:  # then menus are not marked either, and only their short lines give them away
        lines = [] if is_long else _lines(_all_text(tree))
        return sum(len(line) for line in lines if len(line) > _PLACEHOLDER) <= most + len(story)
    size = len(main.text or "")  # quick, but it counts scripts and spaces too
    return not _lies_outside(story, main) and (size <= most or len(_all_text(main.html)) <= most)


def _lies_outside(story: str, main: "ElementNode") -> bool:
    """A lone <article> may be a mere teaser, so it proves nothing."""
    return main.tag != "article" and len(main.text or "") < len(story) / 2


def _rest(tree: "HTMLTree", story: str) -> str:
    """The lines that the story lacks: of the main element, or if that is short, of the body."""
    main = _main(tree)
    in_main = _all_text(main.html) if main else ""
    known = set(_lines(story))
    if main and _lies_outside(story, main):  # which would drown it out
        known -= set(_lines(in_main))
    text = in_main if len(in_main) >= _SHORT else _all_text(tree)
    return "\n".join(line for line in _lines(text) if line not in known)


def _has_open_content(tree: "HTMLTree") -> bool:
    """Whether a notice only stands beside the main element, and is not what that holds."""
    main = _main(tree)
    text = _text(main.html) if main else ""
    return bool(text) and _without_notices(text) == text


def _is_shell(tree: "HTMLTree", story: str, headline: Headline) -> bool:
    """Whether the content would have come by script, in place of a "Loading..." among menus."""
    if not (tree.document and tree.document.query_selector("script")):
        return False
    if tree.document.query_selector(_EMPTY_APP) and not tree.document.query_selector("h1, article"):
        return True
    if len(story) >= _SHORT:
        return False
    main = _main(tree)
    text = _all_text(main.html) if main else ""
    text = max(text, _all_text(tree, _LINKS), key=len)
    return len(text) < (_PLACEHOLDER if headline.is_subject_of(text) else _SHORT)


def _main(tree: "HTMLTree") -> "ElementNode | None":
    """The element that the page itself marks as its content."""
    if tree.body is None:
        return None
    articles = tree.body.query_selector_all("article")
    only_article = articles[0] if len(articles) == 1 else None
    return tree.body.query_selector("main, [role=main]") or only_article


def _all_text(source: "HTMLTree | str", *skipped: str) -> str:
    """Also that of comments, links, asides, images and <noscript>."""
    text = _text(source, _FURNITURE, _ADVERTS, *skipped, alt_texts=True, noscript=True)
    return _without_notices(text)


def _text(source: "HTMLTree | str", *skipped: str, **switches: bool) -> str:
    from resiliparse.extract.html2text import extract_plain_text

    switches = {"list_bullets": False, "alt_texts": False, "comments": False} | switches
    return extract_plain_text(source, skip_elements=skipped, **switches).strip()


def _without_notices(text: str) -> str:
    def has_subject(lowered: str) -> bool:
        return any(subject in lowered for subject in _NOTICE_SUBJECTS)

    def is_notice(line: str) -> bool:
        return has_subject(line) and _NOTICE_REQUEST.search(line) is not None

    if not has_subject(text.lower()):
        return text
    return "\n".join(line for line in text.split("\n") if not is_notice(line.lower()))


def _lines(text: str) -> list[str]:
    return list(filter(None, map(str.strip, text.splitlines())))


def _count_words(text: str) -> int:
    return len(BY_WORD.words(text))
