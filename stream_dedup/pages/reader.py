"""Turns a web page into a document: its blocks of text, each with a weight, and its heading."""

import re
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING

from xxhash import xxh3_128_hexdigest

from stream_dedup.errors import SettingsError
from stream_dedup.features.charset import decode_page, require_extractor
from stream_dedup.features.document import Html, Page, site_of
from stream_dedup.pages import PAGE_METHOD
from stream_dedup.pages._utf8 import utf8
from stream_dedup.pages._walk import walk
from stream_dedup.pages._weights import weighted_blocks
from stream_dedup.pages.blank import is_blank
from stream_dedup.pages.heading import find_heading
from stream_dedup.pages.limits import bare_text, within_limits

if TYPE_CHECKING:
    from resiliparse.parse.html import ElementNode, HTMLTree

_IMAGE_SUFFIX = re.compile(r"avif|gif|jpe?g|png|svg|webp", re.IGNORECASE)


@dataclass(frozen=True)
class PageReader:
    """`select` and `ignore` are CSS selectors; a bad one raises SettingsError.

    A state records its page `method`. With an earlier one, pages keep their markup.
    """

    select: str | None = None
    ignore: str | None = None
    max_depth: int = 512
    method: int = PAGE_METHOD

    def __post_init__(self) -> None:
        if self.method > PAGE_METHOD:
            raise SettingsError(f"page method {self.method} is unknown; upgrade stream-dedup")
        for name, selector in ("html-select", self.select), ("html-ignore", self.ignore):
            if selector is not None:
                _check_selector(name, selector)

    def __call__(self, page: Html) -> Page:
        """A consent wall or a script shell has no blocks. Raises DocumentError."""
        require_extractor()
        markup = page.markup if isinstance(page.markup, str) else decode_page(page.markup)
        read = self._read(utf8(markup), site_of(page.url))
        if self.method < PAGE_METHOD:
            vars(read)["markup"] = markup
        return read

    def _read(self, markup: bytes, site: str) -> Page:
        from resiliparse.parse.html import HTMLTree

        has_selectors = bool(self.select or self.ignore)
        encoded, survey = within_limits(markup, self.max_depth, keeps_attributes=has_selectors)
        if survey is None:
            digest = xxh3_128_hexdigest(encoded)
            return Page([(bare_text(encoded), 1)], "", site, digest=digest)
        tree = HTMLTree.parse(survey.slimmed())
        has_scripts = bool(tree.document and tree.document.query_selector("script"))
        for node in _outermost(tree, self.ignore):
            node.decompose()
        layout = walk(utf8(str(tree)))
        if is_blank(layout, tree, markup, has_scripts=has_scripts):
            return Page((), "")
        title = tree.title or ""
        heading = find_heading(layout, title, partial(_og_title, tree))
        selection = "<hr>".join(node.html for node in _outermost(tree, self.select))
        del tree, survey, encoded  # the weights of a large page need the room
        if selection and (selected := walk(utf8(selection))).texts:
            blocks, texts, layout = dict.fromkeys(selected.texts, 1.0), [], selected
        else:
            blocks = weighted_blocks(layout)
            texts = [*compress(layout.texts, layout.is_own.tolist()), *layout.templates]
        images = _image_names(layout.sources)
        return Page(blocks.items(), heading, site, title=title, own_texts=texts, images=images)


def _image_names(addresses: set[str]) -> list[str]:
    """Of the files and their folders. The rest of an address depends on where the page is."""
    names = set()
    for address in addresses:
        path, _, query = address.partition("?")
        parts = path.split("/")
        has_host = "//" in path[:8]
        names.update(parts[3:][-2:] if has_host else parts[-2:])
        # After an image's name a query is a version or a size. Elsewhere it says which image.
        if query and not _IMAGE_SUFFIX.fullmatch(path.rpartition(".")[2]):
            names.add(query)
    return sorted(names - {"", ".", ".."})


def _outermost(tree: "HTMLTree", selector: str | None) -> list["ElementNode"]:
    if selector is None or tree.document is None:
        return []
    return [*tree.document.query_selector_all(f":is({selector}):not(:is({selector}) *)").values()]


def _og_title(tree: "HTMLTree") -> str:
    """From the body too, since a stray element ends the head early."""
    tag = tree.document.query_selector('meta[property="og:title"]') if tree.document else None
    return tag.getattr("content") or "" if tag else ""


def _check_selector(name: str, selector: str) -> None:
    require_extractor()
    from resiliparse.parse.html import CSSParserException, HTMLTree

    try:
        if document := HTMLTree.parse("").document:
            document.query_selector(selector)
    except (CSSParserException, TypeError, UnicodeError):
        raise SettingsError(f"{name} must be a CSS selector, not {selector!r}") from None
