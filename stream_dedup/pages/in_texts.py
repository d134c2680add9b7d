"""A text that is a whole web page is read as one, since its markup would make pages alike."""

from collections.abc import Sequence
from copy import copy
from typing import Any

from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features.charset import starts_page
from stream_dedup.features.document import Fields, Html, Page
from stream_dedup.pages.reader import PageReader


def read_pages(values: Sequence[Any], reader: PageReader, is_code: bool) -> Sequence[Any]:
    """The values, with a Page for each such text. Of code, the markup is the content."""
    if is_code:
        return values
    try:
        return [
            reader(Html(each)) if type(each) is str and starts_page(each) else each
            for each in values
        ]
    except SettingsError as error:
        raise DocumentError(f"the text is a whole web page: {error}") from None


def fields_of(values: Sequence[Any], weights: Sequence[float]) -> Fields:
    """With pages among the values it is a page: the last one, after the others' main texts.

    The guards see all of every page. If one's content is unknown, equal texts do not make a copy.
    """
    places = [at for at, each in enumerate(values) if type(each) is Page]
    if not places:
        return Fields(zip(values, weights, strict=True))
    last = max(places, key=lambda at: (bool(values[at].digest) or not values[at].blocks, at))
    page: Page = copy(values[last])
    pages = [values[at] for at in places]
    vars(page).update(
        parts=tuple((text, weight * weights[last]) for text, weight in page.blocks),
        heading="\n".join(each.heading for each in pages if each.heading),
        own_texts=tuple(text for each in pages for text in each.own_texts),
        images=tuple(name for each in pages for name in each.images),
    )
    others = [pair for at, pair in enumerate(zip(values, weights, strict=True)) if at != last]
    return page.after([(v.text if type(v) is Page else v, weight) for v, weight in others])
