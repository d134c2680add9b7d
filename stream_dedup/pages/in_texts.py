"""A text that is a whole web page is read as one, since its markup would make pages alike."""

from collections.abc import Sequence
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


def main_text(value: str | Page | None) -> str | None:
    return value.text if isinstance(value, Page) else value


def fields_of(values: Sequence[str | Page | None], weights: Sequence[float]) -> Fields:
    """If a page's content is unknown, equal texts beside it do not make a copy."""
    parts = list(zip(map(main_text, values), weights, strict=True))
    unknown = [each for each in values if type(each) is Page and (each.digest or not each.blocks)]
    return unknown[0].after(parts) if unknown else Fields(parts)
