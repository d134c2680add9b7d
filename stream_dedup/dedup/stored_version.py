"""The entry that is stored for each version of a document, and the verdicts read from those.

An id's newest one is live, and holds its verdict for `serve`, which is thus committed, forgotten
and reclaimed with it. The earlier ones are deleted, but stay readable until they are reclaimed,
which lets a retry get its first verdict again. Renewal may keep an original for longer than its
version. Its own entry then says enough.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from stream_dedup.dedup.batch import NO_POSITION, Position
from stream_dedup.dedup.verdict import CLUSTER_AT, Member, Verdict, stored_form, verdict_from
from stream_dedup.errors import StateDamagedError
from stream_dedup.index import members
from stream_dedup.index._native import VERSION_PREFIX, Kind, Original
from stream_dedup.index.index import Index
from stream_dedup.index.members import Key

RETRIED_VERSIONS = 64
"""A retry that is not from a log is known among so many of the versions before an id's last."""

_IDS = 1, 7, 9  # of `verdict.stored_form`. MessagePack's strings cannot hold a lone surrogate.

_STEP = 1024  # entries or keys, which take a few milliseconds
_CLUSTERS_AT_ONCE = 100
_FAR_BEHIND = 100_000  # entries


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
    """`verdict.stored_form`, with the other document's id as bytes. Format 3 often lacks it."""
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
        stored = list(stored_form(verdict))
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


class _Stored(NamedTuple):
    verdict: Verdict
    place: bytes


class StoredVerdicts:
    """Ids are UTF-8. Members may be listed only while the index has nothing uncommitted."""

    def __init__(self, index: Index) -> None:
        self._index = index

    def verdicts(self, ids: Sequence[bytes]) -> list[Verdict | None]:
        """None for an unknown id."""
        found = self._find(ids)
        return [found[id].verdict if id in found else None for id in ids]

    def members(self, cluster: str, start: bytes, count: int) -> tuple[list[Member], bytes | None]:
        """Up to `count` of the cluster's members from the place `start` on, oldest first.

        One call does little work. If it has not reached the end, it also says where to go on.
        """
        if not self._list_more():
            return [], start
        keys = members.keys(self._index, cluster, start, _STEP)
        wanted = self._live(keys)[:count]
        found = self._members_at(cluster, wanted)
        if len(wanted) == count:
            return found, wanted[-1].place + b"\0"
        return found, keys[-1].place + b"\0" if len(keys) == _STEP else None

    def sizes(self, clusters: Sequence[str]) -> list[int]:
        """How many members the first few of these clusters have. One call does little work."""
        found: list[int] = []
        for cluster in clusters[:_CLUSTERS_AT_ONCE] if self._list_more() else ():
            census = members.census(self._index, cluster, _STEP)
            if census.start is not None:
                break
            census.originals = self._live(census.originals)
            renewed = self._members_at(cluster, census.originals) if census.originals else []
            found.append(self._index.deletions.count_undeleted(census.versions) + len(renewed))
        return found

    @property
    def is_far_behind(self) -> bool:
        """Whether members and sizes would take seconds, as after a backfill."""
        return len(members.unlisted(self._index)) > _FAR_BEHIND

    def catch_up(self, added: int) -> bool:
        """Lists some more members, ahead of their use, and says whether many remain.

        It gains on the index, which has just judged `added` documents, of up to three entries each.
        """
        if len(members.unlisted(self._index)) >= _STEP:
            members.list_more(self._index, _STEP + 3 * added, _membership)
        return len(members.unlisted(self._index)) >= _STEP

    def lacks_some(self) -> bool:
        """Whether any of the oldest or the newest documents has no verdict."""
        live = range(self._index.manifest.first_live, self._index.manifest.end)
        entries = self._index.scan_live(sorted({*live[:_STEP], *live[-_STEP:]}))
        documents = (each for _, each in entries if each.kind in (Kind.ORIGINAL, Kind.VERSION))
        return None in self.verdicts([each.id.removeprefix(VERSION_PREFIX) for each in documents])

    def _list_more(self) -> bool:
        """Says whether all members are listed now."""
        if members.unlisted(self._index):
            members.list_more(self._index, _STEP, _membership)
        return not members.unlisted(self._index)

    def _live(self, keys: list[Key]) -> list[Key]:
        live = set(self._index.deletions.undeleted(key.number for key in keys))
        return [key for key in keys if key.number in live and key.number < self._index.manifest.end]

    def _members_at(self, cluster: str, keys: list[Key]) -> list[Member]:
        """Those of the live keys that lead to an id's latest verdict."""
        entries = dict(self._index.scan_live(sorted(key.number for key in keys)))
        ids = [entries[key.number].id.removeprefix(VERSION_PREFIX) for key in keys]
        stored = self._find(ids)
        return [
            Member(key.place, id, each.verdict)
            for key, id in zip(keys, ids, strict=True)
            if (each := stored.get(id))
            and (each.verdict.cluster, each.place) == (cluster, key.place)
        ]

    def _find(self, ids: Sequence[bytes]) -> dict[bytes, _Stored]:
        wanted = set(ids)
        entries = self._index.find_latest([VERSION_PREFIX + id for id in wanted]) if ids else []
        if unversioned := wanted - {entry.id[1:] for _, entry in entries}:
            entries += self._index.find(list(unversioned))
        found = {}
        replaced = replacements(self._index, wanted)
        for number, entry in entries:
            verdict, joined = _read(number, entry)
            if verdict:
                id = entry.id.removeprefix(VERSION_PREFIX)
                since, later = replaced.get(id, (0, verdict))
                # Without upsert, the replaced original may be an earlier text of this id.
                if since > number and later.cluster == verdict.cluster:
                    verdict = later
                found[id] = _Stored(verdict, members.place(joined, number))
        return found


def _read(number: int, entry: Original) -> tuple[Verdict | None, int]:
    """The verdict that an entry stands for, and the number with which it joined its cluster."""
    if entry.kind in (Kind.VERSION, Kind.TOMBSTONE):
        details = read_version(number, entry).details
        return details.first_verdict() if details.verdict else None, details.joined
    if entry.kind == Kind.ORIGINAL and entry.first_number != number:
        return Verdict("original", cluster=entry.cluster), entry.first_number
    return None, 0


def _membership(number: int, entry: Original) -> tuple[str | None, int]:
    if entry.kind == Kind.VERSION:  # most are, and making their verdicts would take longest
        details = read_version(number, entry).details
        return details.cluster, details.joined
    verdict, joined = _read(number, entry)
    return verdict.cluster if verdict else None, joined
