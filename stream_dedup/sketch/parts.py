"""The named, optional parts that may follow a row's fixed width. parts.h reads the same.

Each is a mark and then bytes of a fixed size. UTF-8 uses none of the marks, so in a state a
document's id can follow its parts. A row has the same bytes wherever it is stored or sent.
"""

from enum import IntEnum
from typing import Literal, get_args

Difference = Literal[
    "numbers", "names", "negation", "passage", "addition", "words", "heading", "field", "unverified"
]
"""Why a guard keeps two documents apart."""
DIFFERENCES: tuple[Difference, ...] = get_args(Difference)


class Part(IntEnum):
    """Each with its mark."""

    HEADING = 0xFE  # tests/specification/heading.py
    FACTS = 0xFC  # tests/specification/facts.py
    SURROUNDINGS = 0xFB  # tests/specification/surroundings.py
    TIME = 0xFA  # the document's own time (i64, epoch milliseconds)
    RANK = 0xF7  # f64
    FORCED = 0xF6  # the document is an original whatever it matches


PART_BYTES = {Part.HEADING: 32, Part.FACTS: 380, Part.SURROUNDINGS: 372, Part.TIME: 8}
PART_BYTES |= {Part.RANK: 8, Part.FORCED: 0}


def split_parts(data: bytes) -> dict[Part, bytes]:
    """Raises ValueError unless these are whole parts."""
    parts = {}
    while data:
        part = Part(data[0])
        parts[part], data = data[1 : 1 + PART_BYTES[part]], data[1 + PART_BYTES[part] :]
        if len(parts[part]) < PART_BYTES[part]:
            raise ValueError(f"its {part.name.lower()} part is cut short")
    return parts


def join_parts(parts: dict[Part, bytes]) -> bytes:
    return b"".join(bytes([part]) + data for part, data in parts.items())
