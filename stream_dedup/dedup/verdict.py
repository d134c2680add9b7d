"""What the filter says about one document."""

from typing import Literal

import msgspec


class Verdict(msgspec.Struct, frozen=True, gc=False):
    """The outcome for one document.

    `duplicate_of` (the original's id) and `similarity` are None unless it is a duplicate.
    `cluster` is shared by an original and its duplicates, and is None only when it is empty.
    """

    status: Literal["original", "duplicate", "empty"]
    duplicate_of: str | None = None
    similarity: float | None = None
    cluster: str | None = None
