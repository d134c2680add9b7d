"""The main content of a web page."""

import importlib.util
import re
from functools import cache, partial
from html import unescape

from stream_dedup.errors import DocumentError, SettingsError
from stream_dedup.features._html import Survey
from stream_dedup.features.document import Fields

# Lengths are in characters.
_SURE_STORY = 1000
_SHORT = 250
_PLACEHOLDER = 50
_LINKS = ["a[href]"]
_FURNITURE = ["nav", "aside", "footer", ".footer", "#footer"]
_ADVERTS = (  # the extractor keeps those that stand inside the story
    ".ad, .ads, .advert, .advertisement, .advertising, .adsbygoogle, .ad-banner, .ad-container, "
    ".ad-slot, .ad-unit, .ad-wrapper, [id^=div-gpt-ad], [id^=google_ads], [data-ad-slot]"
)

_MARKUP = re.compile(
    r"<(script|style)\b.*?(?:</\1[^>]*>?|\Z)|<!--.*?(?:-->|\Z)|<[a-z/!?][^>]*>?|&#[0-9]{10,}",
    re.DOTALL | re.IGNORECASE,
)


@cache
def require_extractor() -> None:
    if importlib.util.find_spec("resiliparse") is None:
        raise SettingsError(
            "web pages need the crawl extra: pip install 'stream-dedup[crawl]', "
            "or '.[crawl]' in a clone"
        )


def main_content(page: str, max_depth: int) -> str | Fields:
    """The text to compare, or "" if there is none to speak of. Raises DocumentError.

    Where it gives Fields, the first is the page's text.
    """
    require_extractor()
    encoded = page.encode(errors="replace")  # the parser refuses lone surrogates
    max_steps = min(2_000_000 + 8 * len(encoded), 20_000_000)
    survey = Survey(encoded, max_depth, max_steps)
    if survey.depth > max_depth:
        raise DocumentError(f"HTML nested deeper than {max_depth} levels (--max-depth)")
    if survey.steps > max_steps:
        return unescape(_MARKUP.sub(" ", page))
    return _extracted(encoded.decode())


def _extracted(page: str) -> str | Fields:
    from resiliparse.extract.html2text import extract_plain_text
    from resiliparse.parse.html import HTMLTree

    tree = HTMLTree.parse(page)
    text_of = partial(extract_plain_text, tree, list_bullets=False, alt_texts=False, comments=False)
    main = text_of(main_content=True).strip()
    if tree.body and tree.body.query_selector(_ADVERTS):
        story = text_of(main_content=True, skip_elements=[_ADVERTS]).strip()
        # Where adverts are most of the page, as in classifieds, they are its content.
        main = story if len(story) >= max(_SHORT, len(main) / 2) else main
    if len(main) >= _SURE_STORY:
        return main

    prose = text_of(skip_elements=_LINKS + _FURNITURE).strip()
    if len(prose) < _SHORT:
        # A menu or a footer that is never closed takes the story in.
        unlinked = text_of(skip_elements=_LINKS).strip()
        prose = unlinked if len(unlinked) >= _SURE_STORY else prose
    if not prose and len(main) < _SHORT:
        return ""
    if max(len(main), len(prose)) < _PLACEHOLDER and "<script" in page.lower():
        return ""  # "Loading...": the content would have come by script
    if len(prose) <= len(main) * (3 if len(main) < _SHORT else 20):
        return main
    # Either the extractor found a scrap, or this is a short post among boilerplate. The prose
    # tells pages apart in the first case, and the extract's added weight in the second.
    return Fields([(prose, 1), (main, len(prose) / len(main) / 4)]) if main else prose
