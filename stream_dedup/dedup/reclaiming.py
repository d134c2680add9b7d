"""Frees the space of expired originals and of replaced versions, and empties a truncated table.

Entries leave the index only from its old end. So the oldest are appended again if they are still
needed, and then expire, which also lets the changelog be trimmed. Only counts decide when this
happens, so it is the same after any restart and with any batch size.

Expiry follows a watermark that a few wrong times cannot move. Documents are counted in rounds. The
end of one round proposes a time, and the next confirms it if under a tenth of its times are
earlier. That takes a few numbers to store, where a percentile would take all the times.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from stream_dedup.dedup.batch import NO_POSITION, Position
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.stored_version import Version, read_version, replacements
from stream_dedup.index._native import (
    NO_TIME,
    NOTHING_EXPIRED,
    ORPHAN_PREFIX,
    VERSION_PREFIX,
    Kind,
    Original,
)
from stream_dedup.index.index import Index, Update

ROUND = 10_007
"""How many documents with words and a time make a round. A prime follows no rhythm of the input."""
PROPOSERS = 8
"""The lowest time among so many, at the end of a round, is proposed."""
SAMPLES = 32
"""How many entries, evenly spaced, tell whether expired ones are held up by those before them."""

INTERVAL = 1024
"""Reclaiming is considered each time that this many more versions have been stored."""
STEP = 8192
"""How many entries it then takes. A version adds at most three, so reclaiming keeps up."""
KEPT = 2**17
"""The newest entries are left alone, since retries need them."""
LEAST_WASTE = 0.4
"""The share of the entries that must be deleted ones or tombstones, or else have expired."""


def end_round(index: Index, rule: Rule) -> Iterator[Update]:
    """Moves the watermark, and frees what has expired. Apply each update before the next."""
    manifest, clock, cutoff = index.manifest, index.manifest.clock, NOTHING_EXPIRED
    if rule.window_ms and clock.proposed != NO_TIME and 10 * clock.behind < clock.counted:
        cutoff = max(cutoff, clock.proposed - rule.window_ms)
    clock = replace(clock, past_cutoff=max(clock.past_cutoff, clock.cutoff))
    clock = replace(clock, cutoff=cutoff, proposed=clock.next_proposed, counted=0, behind=0)
    # A renewal need not index an original again. One from before any time has no stamp.
    oldest = cutoff - rule.reindex_after
    [first_live] = index.store.first_after([oldest if oldest >= clock.started else NOTHING_EXPIRED])
    yield Update(manifest.end, [], {}, [], clock, first_live)

    # After one time that is too high, the stamps say nothing until the other times reach it.
    live = range(manifest.first_live, manifest.end)
    if cutoff != NOTHING_EXPIRED and len(live) >= SAMPLES:
        numbers = [live[len(live) * at // SAMPLES] for at in range(SAMPLES)]
        sampled = zip(numbers, index.store.get(numbers), strict=True)
        expired = [number for number, entry in sampled if _time(number, entry) <= oldest]
        if len(expired) >= LEAST_WASTE * SAMPLES:
            yield _reclaim(index, range(live.start, min(expired[-1] + 1, live.start + 4 * ROUND)))


def reclaim_waste(index: Index) -> Update | None:
    """Under upsert, the update that frees the oldest entries, or None if that is not worthwhile."""
    manifest = index.manifest
    size = manifest.end - manifest.first_live
    waste = manifest.deleted + manifest.kinds.get(Kind.TOMBSTONE, 0)
    if size < KEPT + STEP or waste < LEAST_WASTE * size:
        return None
    return _reclaim(index, range(manifest.first_live, manifest.first_live + STEP))


def _time(number: int, entry: Original) -> int:
    is_version = entry.kind in (Kind.VERSION, Kind.TOMBSTONE)
    return read_version(number, entry).details.seen if is_version else entry.time


def _reclaim(index: Index, oldest: range) -> Update:
    manifest = index.manifest
    now, cutoff = manifest.clock.now, manifest.clock.cutoff
    versions: list[tuple[Version, Original]] = []
    originals: list[tuple[int, Original]] = []
    for number, entry in index.scan_live(oldest):
        if entry.kind == Kind.ORIGINAL:
            originals.append((number, entry))
        elif entry.kind == Kind.VERSION:
            version = read_version(number, entry)
            if version.details.seen > cutoff:
                versions.append((version, entry.indexed_at(now, now)))

    # A replacement counts only for the versions before it, so it must go into those that move.
    replaced = replacements(index, (entry.id[1:] for _, entry in versions))
    for version, entry in versions:
        number, verdict = replaced.get(entry.id[1:], (0, None))
        if (
            verdict
            and number > (version.number or 0)
            and verdict.cluster == version.details.cluster
        ):
            version.details.keep(verdict)
            version.details.duplicate_in = verdict.cluster
    clusters = {version.details.duplicate_in for version, _ in versions}

    gone = _gone(index, {id for version, _ in versions if (id := version.details.other_id)})
    for version, entry in versions:
        if version.details.other_id in gone:  # a forgotten or deleted id must leave the disk
            version.details.erase_other_id()
        version.details.is_repeatable = False
        version.store_in(entry)

    # An orphan is needed while its cluster has a duplicate. It is always newer than those, and it
    # moves with them. So one that is reached without them has none left.
    orphans = index.find([ORPHAN_PREFIX + each.encode() for each in clusters if each])
    sketches = originals + orphans
    times = index.renewals.get([n for n, _ in sketches], [entry.time for _, entry in sketches])
    added = [entry for _, entry in versions] + [
        entry.indexed_at(now, last_seen)
        for (_, entry), last_seen in zip(sketches, times, strict=True)
        if last_seen > cutoff
    ]
    deletions = [number for number, _ in orphans]
    return Update(manifest.end, added, {}, deletions, manifest.clock, oldest.stop)


def _gone(index: Index, ids: set[bytes]) -> set[bytes]:
    """Those of the ids that have neither a version that exists nor an original."""
    found = index.find_latest([VERSION_PREFIX + id for id in ids]) if ids else []
    ids = ids - {entry.id[1:] for _, entry in found if entry.kind == Kind.VERSION}
    return ids - {entry.id for _, entry in index.find(list(ids))}


def truncate(index: Index, table: int, position: Position) -> Update:
    """Returns the update that deletes every document but those of other tables and later events.

    It reads all live entries twice.
    """
    manifest = index.manifest
    everything = range(manifest.first_live, manifest.end)
    spared: set[bytes] = set()
    deletions = []
    for number, entry in index.scan_live(everything):
        if entry.kind == Kind.VERSION:
            details = read_version(number, entry).details
            if details.table not in (0, table) or details.position > position > NO_POSITION:
                spared.add(entry.id[1:])
            else:
                deletions.append(number)
    for number, entry in index.scan_live(everything):
        if entry.kind == Kind.ORIGINAL and entry.id not in spared:
            deletions.append(number)
    truncations = manifest.upserts.truncations
    truncations = truncations | {table: max(position, truncations.get(table, position))}
    upserts = replace(manifest.upserts, truncations=truncations)
    return index.deleting(deletions, upserts)
