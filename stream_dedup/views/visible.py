"""Users' text, to be read as a paragraph."""

import re

from stream_dedup.records.printable import printable

# Controls, lone surrogates, and what overrides the direction of the text that follows.
_UNRULY = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def visible(text: str) -> str:
    """Like `printable`, but it keeps line breaks, tabs, and the joiners that some scripts need."""
    return _UNRULY.sub(lambda match: printable(match[0]), text.replace("\r\n", "\n"))
