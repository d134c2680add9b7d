"""Recognises consent walls and script shells, which stand in for a page's content.

All of a site's would match each other, although the pages behind them differ.
"""

import re
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from stream_dedup.pages.heading import shows_title
from stream_dedup.pages.markup import Layout

if TYPE_CHECKING:
    from resiliparse.parse.html import HTMLTree

# In letters.
_PLACEHOLDER, _SHORT, _LONG, _LONGEST_WALL = 40, 200, 1500, 4000

_EMPTY_APP = "main:empty, #root:empty, #app:empty, #__next:empty, #__nuxt:empty, app-root:empty"
# A notice asks for consent or for scripts. Most languages borrow "cookie" and "JavaScript".
_NOTICE = re.compile(
    r"(?=.*(?:cookie|javascript)).*(?:consent|privac|a[ck][cz]?ept|agree|partner|zustimm|"
    r"einwillig|uses? cookies|enable|disable|turn on|a[ck]tiv|browser|navigat|navega)"
)


def is_blank(layout: Layout, tree: "HTMLTree", markup: bytes, *, has_scripts: bool) -> bool:
    """Whether the page has no content of its own. Its scripts may have been taken out of `tree`."""
    if not layout.texts:
        return True
    is_own = layout.is_own | layout.within("article")
    if has_scripts and _is_shell(layout, is_own, tree):
        # A menu or a footer that is never closed takes in the content.
        is_open = any(
            markup.count(b"<" + tag) > markup.count(b"</" + tag) for tag in (b"nav", b"footer")
        )
        plain = layout.column("letters") - layout.column("linked")
        return not (is_open and plain.sum() > _LONG)
    return _is_wall(layout, is_own)


def _is_shell(layout: Layout, is_own: np.ndarray, tree: "HTMLTree") -> bool:
    """Whether the content would have come by script, in place of a "Loading..." among menus."""
    is_heading = layout.within("h1") | (layout.within("h2", "h3") & layout.within("main"))
    is_marked = (is_heading | layout.within("article")).any()
    # The links under a heading are a listing, unless that heading is the site's name.
    is_below = np.cumsum(is_heading & (layout.column("linked") == 0)) > 0
    is_listing = layout.within("main") | (is_below & ~layout.within("header", ".header"))
    letters = layout.column("letters") - layout.column("linked") * ~is_listing
    own_letters, title = int(letters @ is_own), tree.title or ""
    if is_marked:
        return own_letters < _PLACEHOLDER
    if own_letters < _SHORT:
        # A heading without its tag is known by the title. A splash screen shows little else.
        has_text = own_letters - len(title.encode()) >= _PLACEHOLDER
        if not (has_text and shows_title(compress(layout.texts, is_own.tolist()), title)):
            return True
    return bool(tree.document and tree.document.query_selector(_EMPTY_APP))


def _is_wall(layout: Layout, is_own: np.ndarray) -> bool:
    """Whether a notice is in the element that has nearly all the text, and no content follows."""
    letters = layout.column("letters") * is_own
    if letters.sum() >= _LONGEST_WALL:
        return False
    is_text = is_own & ~layout.within("h1", "h2", "h3")
    may_be_notice = is_text & ((np.cumsum(is_text) <= 2) | layout.within(".consent"))
    for at in np.flatnonzero(may_be_notice).tolist():
        if _NOTICE.match(layout.texts[at][:_LONGEST_WALL].lower()):
            parent = layout.elements[layout.column("element")[at], 0]
            _, start, end, _ = layout.elements[parent]
            outside = letters.sum() - letters[start:end].sum()
            is_content = layout.within("h1", "main", "article")
            return bool(outside < _SHORT and (is_content[at] or not is_content[at:].any()))
    return False
