"""Tells what is a page's own from its site's menus, footers, dialogs and adverts."""

import re
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from stream_dedup.pages.markup import MARKS, Layout

_CLASSED, _MAIN, _H1 = map(MARKS.index, (".furniture", "main", "h1"))
_FURNITURE = np.array([*map(MARKS.index, ("nav", "footer", "select", "dialog", ".notice"))])
_ASIDE, _NOSCRIPT = MARKS.index("aside"), MARKS.index("noscript")
_IMAGE_SUFFIX = re.compile(r"avif|gif|jpe?g|png|svg|webp", re.IGNORECASE)


def own_content(layout: Layout) -> tuple[NDArray[np.bool_], list[str]]:
    """Whether each block is the page's own, and the names of its content's images and films."""
    count, marks = len(layout.texts), np.concatenate([layout.marks, layout.source_marks])
    # The class of a wrapper around the content, such as "has-footer" or "tag-cookie", says nothing.
    classed, headings = marks[:, _CLASSED], (layout.marks[:, _H1] >= 0).nonzero()[0]
    first, end = headings.searchsorted(layout.elements[:, 1:3].T)
    is_own = (classed <= marks[:, _MAIN]) | (first < end)[classed]
    is_own &= marks.T[_FURNITURE].max(axis=0) < 0

    sources = layout.source_marks
    is_content = is_own[count:] & (sources[:, _ASIDE] < 0) & (sources[:, _NOSCRIPT] < 0)
    if layout.within("main").any():
        is_content &= sources[:, _MAIN] >= 0
    return is_own[:count], _names(set(compress(layout.sources, is_content.tolist())))


def _names(addresses: set[str]) -> list[str]:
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
