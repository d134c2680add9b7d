"""The entry that upsert stores for each version of a document.

An id's newest one is live, and holds its verdict for `serve`. The earlier ones are deleted, but
stay readable until they are reclaimed, which lets a retry get its first verdict again.
"""

import struct
from collections.abc import Iterable
from typing import Any

import msgspec

from stream_dedup.dedup.edit import NO_POSITION, Position
from stream_dedup.dedup.verdict import CLUSTER_AT, Verdict, members, verdict_from
from stream_dedup.errors import StateDamagedError
from stream_dedup.index._native import Kind, Original
from stream_dedup.index.index import Index

RETRIED_VERSIONS = 64
"""A retry that is not from a log is known among so many of the versions before an id's last."""

_IDS = 1, 7, 9  # of `verdict.members`. MessagePack's strings cannot hold a lone surrogate.


class Details(msgspec.Struct, array_like=True, gc=False):
    """The entry's `extra` bytes after its kind, as MessagePack."""

    seen: int
    """The version's time."""
    unused: bool | None = None
    fields: tuple[int | None, ...] = ()
    table: int = 0
    position: Position = NO_POSITION
    source: bytes = b""
    new_id: bytes | None = None
    """In a tombstone, the id that the document has moved to. The entry then keeps its sketch."""
    duplicate_in: str | None = None
    """The cluster, if the version is a duplicate."""
    verdict: tuple[Any, ...] = ()
    """`verdict.members`, with the other document's id as bytes. Format 3 often lacks it."""
    # Format 4.
    joined: int = 0
    """The number of the entry with which the id joined its cluster."""
    is_repeatable: bool = True
    """Whether a retry gets this verdict again."""
    earlier_sources: tuple[int, ...] = ()
    """A hash for each version before this one that a retry may repeat, oldest first."""
    originals_from: int = 0
    """The id has no live original with a lower number."""

    @property
    def cluster(self) -> str | None:
        return self.verdict[CLUSTER_AT] if self.verdict else None

    @property
    def other_id(self) -> bytes | None:
        """Of the document that the verdict names."""
        return next((each for each in self.verdict if type(each) is bytes), None)

    def erase_other_id(self) -> None:
        self.verdict = tuple(b"" if type(each) is bytes else each for each in self.verdict)

    def keep(self, verdict: Verdict) -> None:
        stored = list(members(verdict))
        for at in _IDS:
            if at < len(stored) and stored[at] is not None:
                stored[at] = stored[at].encode("utf-8", "surrogatepass")
        self.verdict = tuple(stored)

    def first_verdict(self) -> Verdict:
        return verdict_from(
            [m.decode("utf-8", "surrogatepass") if type(m) is bytes else m for m in self.verdict]
        )


class Version(msgspec.Struct, gc=False):
    """Where the text is unknown the sketch is zeros, except perhaps for its fingerprint."""

    exists: bool
    scope: int
    sketch: bytes
    details: Details
    number: int | None = None
    """None until it is in the index."""

    def store_in(self, entry: Original) -> None:
        entry.extra = (_VERSION if self.exists else _TOMBSTONE) + _encode(self.details)


_VERSION, _TOMBSTONE = bytes([Kind.VERSION]), bytes([Kind.TOMBSTONE])
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Details).decode


def read_version(number: int, entry: Original) -> Version:
    try:
        details = _decode(entry.extra[1:])
    except ValueError as error:
        raise StateDamagedError(f"a document's stored version is corrupt: {error}") from None
    return Version(entry.extra[:1] == _VERSION, entry.scope, entry.sketch, details, number)


def replacements(index: Index, ids: Iterable[bytes]) -> dict[bytes, tuple[int, Verdict]]:
    """For each id whose original was outranked: the number at which, and its verdict since then."""
    found = {}
    for number, entry in index.find(list(ids)) if Kind.REPLACED in index.manifest.kinds else ():
        if entry.kind == Kind.REPLACED:
            id = index.store.get([number + 1])[0].id.decode("utf-8", "surrogatepass")
            [similarity] = struct.unpack("<d", entry.extra[-8:])
            found[entry.id] = number, Verdict("duplicate", id, similarity, entry.cluster)
    return found
