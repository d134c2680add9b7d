"""What the walk over a page knows of HTML: the roles of tags, and the marks that it records.

A mark is something that an element says about all the text inside it, through its tag, its ARIA
role or a word in its class or id. The names of the last kind start with a dot.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

INLINE = """
    a abbr acronym b bdi bdo big cite code data del dfn em font i img ins kbd label mark math mi mn
    mo mrow msub msup nobr picture q ruby s samp small source span strike strong sub sup time tt u
    var wbr
"""
SPACED = "br td th"
"""These only separate words, unless they have a mark. So a table's row is one block, in order."""
VOID = """
    area base basefont bgsound br col embed frame hr img input keygen link meta param source track
    wbr
"""
RAW = "iframe noembed noframes script style"
"""Their content is not markup, and is not shown."""
UNSEEN = "annotation canvas object rp rt rtc svg template title"
SOURCES = "src data-src data-lazy-src data-original"
"""The attributes that have the address of an image, a film or a frame, now or once it is loaded."""
ATTRIBUTES = f"alt aria-hidden class content hidden id property role style {SOURCES}"
"""Those whose values are read."""

TAGS = """
    nav footer header aside main article form button select dialog li table p pre blockquote figure
    h1 h2 h3 noscript dl section
"""
ROLES = {
    "navigation": "nav",
    "contentinfo": "footer",
    "banner": "header",
    "complementary": "aside",
    "main": "main",
    "dialog": "dialog",
    "alertdialog": "dialog",
}
CLASSES = {
    ".content": "content article post entry story prose markdown text description body rich "
    "richtext blog wysiwyg detail details",
    ".main": "main",
    ".nav": "nav navbar navigation menu submenu dropdown megamenu mega breadcrumb breadcrumbs "
    "pagination pager toc tabs toolbar navheader navfooter",
    ".footer": "footer copyright legal bottom",
    ".header": "header masthead topbar banner",
    ".logo": "logo brand branding",
    ".side": "sidebar widget rail aside side",
    ".consent": "cookie cookies consent gdpr modal popup overlay dialog drawer onetrust",
    ".comment": "comment comments reply review reviews",
    ".related": "related recommended recommendations popular trending teaser card carousel slider "
    "latest recent more",
    ".share": "share social newsletter subscribe signup login cta promo",
    ".advert": "ad ads advert advertisement advertising adsbygoogle",
    ".meta": "meta author byline date tags caption bio",
    ".hidden": "hidden sr visually",
    ".shop": "cart filter filters facets search",
    ".faq": "faq accordion",
}
WEIGHED_MARKS = (*TAGS.split(), *CLASSES)
"""Those that the weights depend on. The others only decide what is a page's own."""
CLASSES |= {
    # Without words such as the "bottom" of "margin-bottom", which content has as often.
    ".furniture": "nav navbar navigation menu submenu dropdown megamenu mega breadcrumb "
    "breadcrumbs pagination pager toolbar navheader navfooter footer copyright cookie cookies "
    f"modal popup dialog drawer {CLASSES['.advert']}",
    ".notice": "consent gdpr onetrust",
}
MARKS = (*TAGS.split(), *CLASSES)
NEVER_OWN = "nav", "footer", "select", "dialog", ".notice"
CLASS_BYTES = 200
"""Only so much of a class or id is read."""
SMALL_PRINT = "cookie cookies copyright reserved privacy subscribe javascript"

BLOCK_COLUMNS = ("element", "letters", "linked", "alt", "stops", "small_print")


@dataclass(frozen=True)
class Layout:
    """A page's blocks, which are the runs of text between block-level tags, and its elements.

    `blocks` has a row for each text, with BLOCK_COLUMNS: the element that holds it, its number of
    letters (bytes of UTF-8, with digits), how many of those are in links and in images' alt texts,
    its full stops and commas, and its words of SMALL_PRINT. `marks` has a row for each text, with
    the innermost element that gives it each of MARKS, or -1.

    `elements` has a row for each block-level element, the document first: its parent, its first
    block, the block after its last, and its nearest ancestor with more blocks, or the document.

    `bits` has a number for each text, with a bit for each of MARKS that it has. `is_own` says
    whether the text is the page's own, and not of its site's menus, footers, dialogs or adverts.
    `sources` has the values of SOURCES in the page's own content.
    `templates` has the texts inside <template> elements, which are in no block.
    """

    texts: list[str]
    blocks: NDArray[np.int32]
    marks: NDArray[np.int32]
    elements: NDArray[np.int32]
    bits: NDArray[np.uint64]
    is_own: NDArray[np.bool_]
    sources: set[str]
    templates: list[str]

    def column(self, name: str) -> NDArray[np.int32]:
        return self.blocks[:, BLOCK_COLUMNS.index(name)]

    def within(self, *marks: str) -> NDArray[np.bool_]:
        """Whether each block has any of these marks."""
        return (self.bits & bits_of(*marks)).astype(bool)


@cache
def bits_of(*marks: str) -> np.uint64:
    return np.uint64(sum(1 << MARKS.index(mark) for mark in marks))
