"""Brings the folder of a feed's replica up to date.

Format 1 had only `d + id` with a verdict, and no clusters. Format 2 has no sizes. Its verdicts have
fewer members, which format 3 reads as they are.
"""

from collections import Counter

import msgspec
from xxhash import xxh3_128_digest

from stream_dedup.index.database import DEFAULT, Change, Database

RETIRED_SETTINGS = ("feed format",)
"""Releases up to 0.3.0 recorded this in the folder's label. It was always 1."""

_STEP = 10_000


def upgrade_replica(database: Database) -> None:
    """Each step resumes after a kill."""
    for step in _list_members, _count_members:
        step(database)


def _list_members(database: Database) -> None:
    first = b"d"
    while page := database.scan(DEFAULT, first, b"e", _STEP):
        changes: list[Change] = []
        for key, row in page:
            id, verdict = key[1:], msgspec.msgpack.decode(row)
            status, _, _, cluster, *_ = verdict
            # With no timestamp, it comes before all later members. An original is first.
            place = bytes(8) + bytes([status != "original"]) + xxh3_128_digest(id)
            changes += [(key, None), (b"v" + id, msgspec.msgpack.encode([verdict, place]))]
            if cluster:
                changes.append((b"c%b\xff%b" % (cluster.encode(), place), id))
        database.write(DEFAULT, changes)
        first = page[-1][0]


def _count_members(database: Database) -> None:
    """The key `n` holds where to go on counting, and is empty once all are counted."""
    [first] = database.get(DEFAULT, [b"n"])
    while first != b"":
        page = database.scan(DEFAULT, first or b"c", b"d", _STEP)
        counts = Counter(b"n" + key[1:].partition(b"\xff")[0] for key, _ in page)
        stored = zip(counts, database.get(DEFAULT, [*counts]), strict=True)
        first = page[-1][0] + b"\0" if page else b""
        sizes = [(key, b"%d" % (counts[key] + int(size or 0))) for key, size in stored]
        database.write(DEFAULT, [*sizes, (b"n", first)])
