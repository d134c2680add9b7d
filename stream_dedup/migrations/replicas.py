"""Brings the folder of a feed's replica up to date.

Format 1 had only `d + id` with a verdict, and no clusters. Format 2 has fewer members in a verdict,
which format 3 reads as they are.
"""

import msgspec
from xxhash import xxh3_128_digest

from stream_dedup.index.database import DEFAULT, Change, Database

RETIRED_SETTINGS = ("feed format",)
"""Releases up to 0.3.0 recorded this in the folder's label. It was always 1."""

_STEP = 10_000


def upgrade_replica(database: Database) -> None:
    """Each step is atomic, so it resumes after a kill."""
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
