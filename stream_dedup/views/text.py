"""Users' text and figures, for people. Rounding never turns "nearly" into "all" or "none"."""

import re

from stream_dedup.records.printable import printable

# Controls, lone surrogates, and what overrides the direction of the text that follows.
_UNRULY = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def visible(text: str) -> str:
    """Like `printable`, but it keeps line breaks, tabs, and the joiners that some scripts need."""
    return _UNRULY.sub(lambda match: printable(match[0]), text.replace("\r\n", "\n"))


def percent(share: float) -> str:
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{min(share, 0.999) if share < 1 else share:.1%}"


def similarity(value: float) -> str:
    """Two decimals, and up to four if it has them."""
    digits = f"{min(value, 0.9999) if value < 1 else value:.4f}"
    return digits[:-2] + digits[-2:].rstrip("0")
