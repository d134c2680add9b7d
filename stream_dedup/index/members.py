"""Leads from a cluster to the numbers of its members' entries, in the order they joined.

It is derived from the stored entries, and only `serve` needs it, so it is filled on demand. Each
span has a column family for its keys, which expires with it. A key is never removed before that,
and may outlive a commit that was lost, so a reader checks the entry that it leads to.
"""

from collections.abc import Callable

from stream_dedup.index._native import Original
from stream_dedup.index.database import number_key
from stream_dedup.index.index import Index

Membership = Callable[[int, Original], tuple[str | None, int]]
"""An entry's cluster, if it is a member of one, and the number with which it joined."""


def place(joined: int, number: int) -> bytes:
    """Orders the members of a cluster."""
    return number_key(number_key(b"", joined), number)


def unlisted(index: Index) -> range:
    return range(max(index.manifest.listed, index.manifest.first_live), index.manifest.end)


def list_more(index: Index, count: int, membership: Membership) -> None:
    """Lists the next `count` entries, which must be committed. The next commit records that."""
    manifest, numbers = index.manifest, unlisted(index)[:count]
    end = numbers.stop
    for span in reversed(manifest.spans):
        keys = []
        for number, entry in index.scan_live(range(max(span.first, numbers.start), end)):
            cluster, joined = membership(number, entry)
            if cluster:
                keys.append((_prefix(cluster) + place(joined, number), b""))
        if keys:
            if not span.members:
                span.members = manifest.name_family("members")
                index.database.add_family(span.members)
            index.database.write(span.members, keys)
        end = min(end, span.first)
    manifest.listed = numbers.stop


def places(index: Index, cluster: str, start: bytes, count: int) -> list[tuple[bytes, int]]:
    """The cluster's first `count` places from `start` on, each with its number, live or not."""
    prefix, keys = _prefix(cluster), list[bytes]()
    for family in filter(None, (span.members for span in index.manifest.spans)):
        end = keys[-1] if len(keys) == count else prefix + b"\xff"
        page = index.database.scan(family, prefix + start, end, count)
        keys = sorted(keys + [key for key, _ in page])[:count]
    return [(key[len(prefix) :], int.from_bytes(key[-8:], "big")) for key in keys]


def _prefix(cluster: str) -> bytes:
    return cluster.encode() + b"\xff"  # UTF-8 never has it, and no place starts so
