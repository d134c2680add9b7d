"""What the walk over a page knows of HTML: the roles of tags, and the marks that it records.

A mark is something that an element says about all the text inside it, through its tag, its ARIA
role or a word in its class or id. The names of the last kind start with a dot.
"""

from dataclasses import dataclass
from functools import cache, cached_property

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

    `sources` has the values of SOURCES, except a script's, and `source_marks` a row for each.
    `templates` has the texts inside <template> elements, which are in no block.
    """

    texts: list[str]
    blocks: NDArray[np.int32]
    marks: NDArray[np.int32]
    elements: NDArray[np.int32]
    sources: list[str]
    source_marks: NDArray[np.int32]
    templates: list[str]

    @classmethod
    def from_columns(
        cls,
        texts: list[str],
        blocks: object,
        marks: object,
        elements: object,
        sources: list[str],
        source_marks: object,
        templates: list[str],
    ) -> "Layout":
        """Takes flat sequences of numbers."""
        return cls(
            texts,
            np.asarray(blocks, np.int32).reshape(-1, len(BLOCK_COLUMNS)),
            np.asarray(marks, np.int32).reshape(-1, len(MARKS)),
            np.asarray(elements, np.int32).reshape(-1, 4),
            sources,
            np.asarray(source_marks, np.int32).reshape(-1, len(MARKS)),
            templates,
        )

    def column(self, name: str) -> NDArray[np.int32]:
        return self.blocks[:, BLOCK_COLUMNS.index(name)]

    def within(self, *marks: str) -> NDArray[np.bool_]:
        """Whether each block has any of these marks."""
        return (self._mark_bits & _bits_of(marks)).astype(bool)

    @cached_property
    def _mark_bits(self) -> NDArray[np.int64]:
        packed = np.zeros((len(self.marks), 8), np.uint8)
        packed[:, : (len(MARKS) + 7) // 8] = np.packbits(self.marks >= 0, 1, "little")
        return packed.view("<i8")[:, 0]


@cache
def _bits_of(marks: tuple[str, ...]) -> int:
    return sum(1 << MARKS.index(mark) for mark in marks)
