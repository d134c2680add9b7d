"""What the filter says about one document."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import msgspec


class Verdict(msgspec.Struct, frozen=True, gc=False):
    """The outcome for one document.

    `duplicate_of` (the original's id) and `similarity` are None unless it is a duplicate.
    `cluster` is shared by an original and its duplicates, and is None only when it is empty.
    `contained` is None unless it is a duplicate only because that share of it lies in the original.
    """

    status: Literal["original", "duplicate", "empty"]
    duplicate_of: str | None = None
    similarity: float | None = None
    cluster: str | None = None

    if TYPE_CHECKING:

        @property
        def contained(self) -> float | None: ...
    else:
        contained = None  # not a field, so that it is left out of JSON


class ContainedVerdict(Verdict, frozen=True, gc=False):
    contained: float | None = None


def verdict_from(members: Sequence[Any]) -> Verdict:
    """The reverse of `msgspec.structs.astuple`."""
    return (ContainedVerdict if len(members) > 4 else Verdict)(*members)
