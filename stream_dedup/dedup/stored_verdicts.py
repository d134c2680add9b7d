"""Reads the latest verdict of each id, and the members of each cluster, from the index.

A verdict is stored in its id's live version, so it is committed, forgotten and reclaimed with that.
Renewal may keep an original for longer than its version. Its own entry then says enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

from stream_dedup.dedup.stored_version import read_version, replacements
from stream_dedup.dedup.verdict import Member, Verdict
from stream_dedup.index import members
from stream_dedup.index._native import VERSION_PREFIX, Kind, Original
from stream_dedup.index.index import Index
from stream_dedup.index.members import Key

_STEP = 1024  # entries or keys, which take a few milliseconds
_CLUSTERS_AT_ONCE = 100
_FAR_BEHIND = 100_000  # entries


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
            found.append(self._index.count_live(census.versions) + len(renewed))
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
        live = set(self._index.undeleted([key.number for key in keys]))
        return [key for key in keys if key.number in live]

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
