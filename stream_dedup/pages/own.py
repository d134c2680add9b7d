"""Tells what is a page's own from its site's menus, footers, dialogs and adverts."""

import re

import numpy as np
from numpy.typing import NDArray

from stream_dedup.pages.markup import MARKS, Layout

_FURNITURE, _MAIN = MARKS.index(".furniture"), MARKS.index("main")
_SURE_FURNITURE = [*map(MARKS.index, ("nav", "footer", "select", "dialog", ".notice"))]
_ASIDE = [*map(MARKS.index, ("aside", "noscript"))]
_HOST = re.compile(r"^(?:https?:)?//[^/]*")
_IMAGE_FILE = re.compile(r"\.(?:avif|gif|jpe?g|png|svg|webp)$", re.IGNORECASE)


def own_rows(layout: Layout, marks: NDArray[np.int32]) -> NDArray[np.bool_]:
    """Whether each of these rows of marks, of blocks or of sources, is outside the furniture."""
    # The class of a wrapper around the content, such as "has-footer" or "tag-cookie", says nothing.
    classed, headings = marks[:, _FURNITURE], np.flatnonzero(layout.within("h1"))
    first, end = np.searchsorted(headings, layout.elements[classed, 1:3].T)
    is_own = (classed <= marks[:, _MAIN]) | (first < end)
    return np.asarray(is_own & (marks[:, _SURE_FURNITURE] < 0).all(axis=1))


def image_names(layout: Layout) -> list[str]:
    """The file names of the content's images, films and frames, and the names of their folders."""
    marks = layout.source_marks
    is_content = own_rows(layout, marks) & (marks[:, _ASIDE] < 0).all(axis=1)
    if layout.within("main").any():
        is_content &= marks[:, _MAIN] >= 0
    names = []
    for source in {layout.sources[at] for at in np.flatnonzero(is_content).tolist()}:
        path, _, query = _HOST.sub("", source).partition("?")
        names += [name for name in path.rsplit("/", 2)[-2:] if name.strip(".")]
        # After a file's name a query is a version or a size. Elsewhere it says which image.
        if query and not _IMAGE_FILE.search(path):
            names.append(query)
    return sorted(set(names))
