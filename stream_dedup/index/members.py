"""Leads from a cluster to the numbers of its members' entries, in the order they joined.

It is derived from the stored entries, and only `serve` needs it, so it is filled on demand. Each
span has a column family for its keys, which expires with it. A key is never removed before that,
and may outlive a commit that was lost, so a reader checks the entry that it leads to.
"""

from array import array
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

from stream_dedup.index._native import Kind, Original
from stream_dedup.index.database import number_key
from stream_dedup.index.index import Index

Membership = Callable[[int, Original], tuple[str | None, int]]
"""An entry's cluster, if it is a member of one, and the number with which it joined."""

_ORIGINAL = b"o"  # the value of a key that leads to an original, and not to a version
_MOST_CENSUSES = 1000


class Key(NamedTuple):
    place: bytes
    number: int
    is_original: bool


class Census:
    """A cluster's keys as far as they have been read. `start` is where to go on, or None."""

    def __init__(self) -> None:
        self.start: bytes | None = b""
        self.versions = array("q")
        self.originals: list[Key] = []

    def add(self, key: Key) -> None:
        if key.is_original:
            self.originals.append(key)
        else:
            self.versions.append(key.number)


_censuses: WeakKeyDictionary[Index, dict[str, Census]] = WeakKeyDictionary()


def place(joined: int, number: int) -> bytes:
    """Orders the members of a cluster."""
    return number_key(number_key(b"", joined), number)


def unlisted(index: Index) -> range:
    return range(max(index.manifest.listed, index.manifest.first_live), index.manifest.end)


def list_more(index: Index, count: int, membership: Membership) -> None:
    """Lists the next `count` entries, which must be committed. The next commit records that."""
    manifest, numbers = index.manifest, unlisted(index)[:count]
    end, censuses = numbers.stop, _censuses.get(index, {})
    for span in reversed(manifest.spans):
        changes = []
        for number, entry in index.scan_live(range(max(span.first, numbers.start), end)):
            cluster, joined = membership(number, entry)
            if cluster:
                key = Key(place(joined, number), number, entry.kind == Kind.ORIGINAL)
                changes.append((_prefix(cluster) + key.place, _ORIGINAL * key.is_original))
                census = censuses.get(cluster)
                if census and (census.start is None or key.place < census.start):
                    census.add(key)
        if changes:
            if not span.members:
                span.members = manifest.name_family("members")
                index.database.add_family(span.members)
            index.database.write(span.members, changes)
        end = min(end, span.first)
    manifest.listed = numbers.stop


def keys(index: Index, cluster: str, start: bytes, count: int) -> list[Key]:
    """The cluster's first `count` keys from the place `start` on, live or not."""
    prefix, items = _prefix(cluster), list[tuple[bytes, bytes]]()
    for family in filter(None, (span.members for span in index.manifest.spans)):
        end = items[-1][0] if len(items) == count else prefix + b"\xff"
        items = sorted(items + index.database.scan(family, prefix + start, end, count))[:count]
    return [Key(key[len(prefix) :], int.from_bytes(key[-8:]), bool(value)) for key, value in items]


def census(index: Index, cluster: str, count: int) -> Census:
    """Reads up to `count` more keys. A cluster that has more is kept up to date from then on."""
    censuses = _censuses.setdefault(index, {})
    found = censuses.get(cluster) or Census()
    if found.start is not None:
        page = keys(index, cluster, found.start, count)
        for key in page:
            found.add(key)
        found.start = page[-1].place + b"\0" if len(page) == count else None
    if found.start is not None:
        censuses[cluster] = found
    if len(censuses) > _MOST_CENSUSES:
        censuses.pop(next((name for name in censuses if censuses[name].start is None), ""), None)
    return found


def _prefix(cluster: str) -> bytes:
    return cluster.encode() + b"\xff"  # UTF-8 never has it, and no place starts so
