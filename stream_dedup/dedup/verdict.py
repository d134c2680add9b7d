"""What the filter says about one document."""

from collections.abc import Sequence
from types import NoneType
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec import field
from msgspec.structs import replace

from stream_dedup.sketch.parts import Difference

Change = Literal["new", "unchanged", "changed"]
NUMERIC_MEMBERS = ("similarity", "contained")  # the others are strings


class Verdict(msgspec.Struct, frozen=True, gc=False, omit_defaults=True, repr_omit_defaults=True):
    """The outcome for one document.

    A duplicate has `duplicate_of`, its original's id. An original that reached the threshold but
    was kept by a guard has `similar_to`, the other document's id, and `difference`. A copy that
    outranks its original is an original, and `replaces` that id. All three have `similarity`.
    `cluster` is shared by an original and its duplicates, and is None only when it is empty.
    `contained` is None unless it is a duplicate only because that share of it lies in the original.
    `change` is None without upsert. It compares the document with its id's previous version.
    """

    status: Literal["original", "duplicate", "empty"]
    # JSON has the first four members even if they are None: msgspec omits no factory's None.
    duplicate_of: str | None = field(default_factory=NoneType)
    similarity: float | None = field(default_factory=NoneType)
    cluster: str | None = field(default_factory=NoneType)
    contained: float | None = None
    similar_to: str | None = None
    difference: Difference | None = None
    replaces: str | None = None
    change: Change | None = None

    @property
    def passes(self) -> bool:
        """Whether a filter must keep the record: all but duplicates, and under upsert those too."""
        return self.status != "duplicate" or self.change is not None


class Member(NamedTuple):
    """A document of a cluster. `place` orders them."""

    place: bytes
    id: bytes
    verdict: Verdict


def combined(a: Verdict, b: Verdict) -> Verdict:
    """One version's verdict, from those of two indexes.

    At most one of them has judged its text. The other's verdict is `empty`.
    """
    change = max(a.change or "new", b.change or "new", key=("new", "unchanged", "changed").index)
    return replace(b if a.status == "empty" else a, change=change)


def replaced_by(id: str, verdict: Verdict) -> Verdict:
    """The verdict that the document in `verdict.replaces` has from now on."""
    return Verdict("duplicate", id, verdict.similarity, verdict.cluster)


CLUSTER_AT = 3
"""Where `stored_form` puts the cluster."""


def stored_form(verdict: Verdict) -> tuple[Any, ...]:
    """Its members are in the order that releases added them, and may be cut short.

    The seventh is no longer used.
    """
    v = verdict
    first = v.status, v.duplicate_of, v.similarity, v.cluster
    later = v.contained, v.change, None, v.similar_to, v.difference, v.replaces
    has_other = v.difference or v.replaces is not None
    return first + later[: 6 if has_other else 2 if v.change else 1 if v.contained else 0]


def verdict_from(members: Sequence[Any]) -> Verdict:
    """The reverse of `stored_form`."""
    change = members[5] if len(members) > 5 else None
    return replace(Verdict(*members[:5], *members[7:]), change=change)
