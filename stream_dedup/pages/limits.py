"""Keeps a page from taking the parser too long, or too much memory."""

import re
from html import unescape

from stream_dedup.errors import DocumentError
from stream_dedup.pages._survey import Survey

_MOST_ELEMENTS = 200_000  # each takes about a kilobyte

# HTML ignores the slash of <iframe/>, and takes all that follows for the element's own text.
_SELF_CLOSED = re.compile(rb"<(iframe|script|textarea|title)(\s[^<>]*)?/>", re.IGNORECASE)
_MARKUP = re.compile(
    r"<(script|style)\b.*?(?:</\1[^>]*>?|\Z)|<!--.*?(?:-->|\Z)|<[a-z/!?][^>]*>?|&#[0-9]{10,}",
    re.DOTALL | re.IGNORECASE,
)


def within_limits(
    encoded: bytes, max_depth: int, *, keeps_attributes: bool = True
) -> tuple[bytes, Survey | None]:
    """The UTF-8 to parse, and its survey, or None if it would take too much to parse.

    Raises DocumentError if it nests too deeply.
    """
    max_steps = min(2_000_000 + 8 * len(encoded), 20_000_000)
    survey = Survey(encoded, max_depth, max_steps, keeps_attributes)
    if survey.has_self_closed_text:
        encoded = _SELF_CLOSED.sub(rb"<\1\2></\1>", encoded)
        survey = Survey(encoded, max_depth, max_steps, keeps_attributes)
    if survey.depth > max_depth:
        raise DocumentError(f"HTML nested deeper than {max_depth} levels (--max-depth)")
    is_within = survey.steps <= max_steps and survey.elements <= _MOST_ELEMENTS
    return encoded, survey if is_within else None


def bare_text(encoded: bytes) -> str:
    """All the text of a page, found without parsing it."""
    return unescape(_MARKUP.sub(" ", encoded.decode()))
