"""The index as the rule sees it: find candidates, apply an update, commit."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import astuple, dataclass
from itertools import chain
from pathlib import Path

import msgspec

from stream_dedup.index._native import (
    NO_TIME,
    PREFILTER_SLOT_BYTES,
    Keys,
    Original,
    Prefilter,
    Search,
    count_kinds,
    count_scales,
)
from stream_dedup.index.database import DEFAULT, Change
from stream_dedup.index.folder import Folder, Snapshot, folder_bytes
from stream_dedup.index.liveness import Deletions, Renewals
from stream_dedup.index.manifest import (
    FORMAT_VERSION,
    Clock,
    Upserts,
    outdated_slots,
    read_manifest,
)
from stream_dedup.index.originals import Store
from stream_dedup.index.segments import Segments
from stream_dedup.index.sizing import Budget, choose_banding, choose_prefilter
from stream_dedup.migrations.manifests import upgrade_manifest
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import Sketches

_SCAN_STEP = 4096


class Update(msgspec.Struct, frozen=True, gc=False):
    """What one batch does to the index. Its new originals are numbered from `first`."""

    first: int
    originals: list[Original]
    renewals: dict[int, int]
    """The time of the latest match, by document number."""
    deletions: list[int]
    clock: Clock
    first_live: int
    upserts: Upserts | None = None


class Index:
    """Opens at the last commit. To roll back, or after any error, close it and open another.

    Its searches find the originals of similarity `threshold` or more.
    """

    def __init__(
        self, folder: Folder, settings: SketchSettings, threshold: float, budget: Budget
    ) -> None:
        self._folder, self._settings = folder, settings
        self.database = folder.open_database(budget.cache, budget.write_buffer)
        try:
            self._load(threshold, budget)
        except BaseException:
            self.database.close()
            raise

    def _load(self, threshold: float, budget: Budget) -> None:
        database, settings = self.database, self._settings
        self.manifest = manifest = read_manifest(database, self._folder.label.commits)
        self._committed_manifest = manifest.as_change()
        upgrade_manifest(manifest, manifest.version)
        self._has_expired_spans = self._needs_tidying = False
        self._revocation: tuple[object, list[Change]] | None = None
        for family in database.families - manifest.families:
            database.drop_family(family)
        self._committed_families = database.families
        database.discard_unfinished_load()

        manifest.sketch_bytes = settings.row_bytes
        self.store = Store(database, manifest)
        self.renewals = Renewals(database)
        self.deletions = Deletions(database, manifest)

        # Segments of other bands are of no use, so they are built again from the store. Until the
        # commit below, the old ones are what counts.
        banding = choose_banding(settings, threshold)
        rebuild = manifest.banding != astuple(banding)
        if rebuild:
            database.retired.update(name for each in manifest.segments for name in each.families)
            manifest.banding, manifest.segments = tuple(map(int, astuple(banding))), []
        manifest.version, manifest.threshold = FORMAT_VERSION, threshold
        self.keys = Keys(settings, banding, threshold)
        self.prefilter = self._new_prefilter(budget)
        self._segments = Segments(database, manifest, self.keys, budget)
        for originals in self.store.scan(range(self._segments.end, manifest.end)):
            self._add_to_segments(originals, merge=rebuild)
            self._drop_retired_families()
        self._folder.raise_format(FORMAT_VERSION)
        self.commit({}, sync=False)

    def search(self, sketches: Sketches, scopes: list[int], first_live: list[int]) -> Search:
        """Looks up each sketch among the originals numbered from its `first_live` on."""
        search = Search(
            self.keys, self.prefilter, sketches._buffer, sketches._parts, scopes, first_live
        )
        if self.manifest.deleted:
            search.pass_over(self.deletions.bitmap, self.deletions.first)
        self._segments.search(search)
        return search

    def find_ids(self, ids: list[bytes], lowest: list[int] | None = None) -> list[int]:
        """The live numbers that have these ids, ascending. Keys collide, so check each one's id.

        If an id is known to have none below its `lowest`, its deleted entries there cost nothing.
        """
        return sorted(self.deletions.undeleted(self._segments.find_ids(ids, lowest).tolist()))

    def find(self, ids: list[bytes]) -> list[tuple[int, Original]]:
        """The live entries that have these ids, each with its number, ascending."""
        numbers, wanted = self.find_ids(ids), set(ids)
        found = zip(numbers, self.store.get(numbers), strict=True)
        return [(number, entry) for number, entry in found if entry.id in wanted]

    def find_latest(self, ids: list[bytes]) -> list[tuple[int, Original]]:
        """As `find`, for distinct ids of which only the newest entry can be live.

        It stays fast for an id that has thousands of deleted entries.
        """
        if hits := self._segments.find_newest(ids):
            numbers, wanted = sorted(hits[0].tolist() + hits[1].tolist()), set(ids)
            found = {number: each for number, each in self.scan_live(numbers) if each.id in wanted}
            if found.keys() >= set(hits[0].tolist()):  # else another id's key may hide an entry
                return list(found.items())
        return self.find(ids)

    def find_ids_ever(self, ids: list[bytes]) -> list[int]:
        """As `find_ids`, with the deleted ones that are still in the window."""
        numbers = self._segments.find_ids(ids)
        return sorted(numbers[numbers >= self.manifest.first_live].tolist())

    def scan_live(self, numbers: Sequence[int]) -> Iterator[tuple[int, Original]]:
        """The live entries among these ascending numbers, each with its number."""
        for start in range(0, len(numbers), _SCAN_STEP):
            if live := self.deletions.undeleted(numbers[start : start + _SCAN_STEP]):
                yield from zip(live, self.store.get(live), strict=True)

    def read(self, numbers: list[int]) -> list[Original]:
        """Candidates by number. The prefilter keeps their signatures, as they may come up again."""
        originals = self.store.get(numbers)
        self.prefilter.remember(numbers, originals)
        return originals

    def deleting(self, numbers: list[int], upserts: Upserts | None = None) -> Update:
        """An update that only deletes these entries, and sets `upserts` if it is given."""
        now = self.manifest
        return Update(now.end, [], {}, numbers, now.clock, now.first_live, upserts)

    def apply(self, update: Update) -> None:
        self._tidy_up()
        manifest = self.manifest
        if update.first != manifest.end:
            self._skip_to(update.first)
        if update.originals:
            self.store.append(update.originals)
            count_kinds(update.originals, manifest.kinds, 1)
        if update.renewals:
            self.renewals.set(update.renewals)
        if update.deletions:
            self._uncount(sorted(set(update.deletions)))
            self.deletions.add(update.deletions)
        if update.upserts:
            manifest.upserts = update.upserts
        manifest.clock = update.clock
        if update.first_live > manifest.first_live:
            self._expire(update.first_live)
        self._add_to_segments(update.originals, merge=True)
        self._drop_retired_families()

    def commit(
        self, notes: Mapping[str, bytes | None], *, sync: bool, token: object = None
    ) -> None:
        """One atomic write. With a `token`, `revoke` can take it back until the next change."""
        self._tidy_up()
        self.manifest.commits += 1
        self.store.prepare_commit()
        changes = self.renewals.commit_changes() + self.deletions.commit_changes()
        for name, value in notes.items():
            changes.append((_note_key(name), value))
        manifest = self.manifest.as_change()
        if token:
            # The store's blocks need no undoing, since the manifest says where it ends. The slot
            # may be emptied, as the originals that it held before are in a block by now. The last
            # manifest is put back after that, because it may have had the same slot.
            undo = [(manifest[0], None), self._committed_manifest]
            if changes:
                keys = [key for key, _ in changes]
                undo += zip(keys, self.database.get(DEFAULT, keys), strict=True)
            self._revocation = token, undo
        self._committed_manifest = manifest
        changes.append(manifest)
        self.database.write(DEFAULT, changes)
        self._needs_tidying = True
        if sync:
            self.database.sync()
        if not token:
            self._tidy_up()
        if sync:
            self._folder.write_label()

    def can_revoke(self, token: object) -> bool:
        return self._revocation is not None and self._revocation[0] is token

    def revoke(self) -> None:
        """Writes back what the last commit overwrote. Then close the index, as to roll back."""
        assert self._revocation
        self._needs_tidying = False
        self.database.write(DEFAULT, self._revocation[1])

    def note(self, name: str) -> bytes | None:
        return self.database.get(DEFAULT, [_note_key(name)])[0]

    def resize(self, budget: Budget) -> None:
        self._tidy_up()
        self.database.resize(budget.cache, budget.write_buffer)
        self._segments.resize(budget)
        self.prefilter = self._new_prefilter(budget)

    def memory_bytes(self) -> int:
        prefilter = min(self.prefilter.slots.nbytes, self.manifest.end * PREFILTER_SLOT_BYTES)
        own = self._segments.memory_bytes() + prefilter + self.deletions.bitmap.nbytes
        return own + self.database.memory_bytes()

    def close(self) -> None:
        try:
            self._tidy_up()
        finally:
            self.database.close()
        self._folder.write_label()

    def _skip_to(self, first: int) -> None:
        """Only an empty index may: the start of a changelog is trimmed away once it has expired."""
        manifest = self.manifest
        if manifest.spans or first < manifest.end:
            raise self.database.damaged(
                f"it ends at original {manifest.end}, and its changelog goes on at {first}"
            )
        manifest.first_live = manifest.end = first
        self._segments.start_at(first)

    def _expire(self, first_live: int) -> None:
        manifest, before = self.manifest, self.manifest.first_live
        self._uncount(range(before, min(first_live, manifest.end)))
        manifest.first_live = min(first_live, manifest.end)
        self.deletions.expire(before, manifest.first_live)
        self._has_expired_spans |= self.store.expire()
        self._segments.expire()

    def _uncount(self, numbers: Sequence[int]) -> None:
        """Call it before these entries are deleted or expire."""
        kinds = self.manifest.kinds
        if kinds:
            count_kinds((entry for _, entry in self.scan_live(numbers)), kinds, -1)
            self.manifest.kinds = {kind: count for kind, count in kinds.items() if count}

    def _add_to_segments(self, originals: list[Original], *, merge: bool) -> None:
        first = self._segments.end
        self.prefilter.remember(range(first, first + len(originals)), originals)
        self._segments.add(originals, merge=merge)

    def _new_prefilter(self, budget: Budget) -> Prefilter:
        test = choose_prefilter(self._settings, self.manifest.threshold)
        return Prefilter(self._settings, test, budget.prefilter)

    def _tidy_up(self) -> None:
        """Makes the last commit final, by removing what only the one before it needed."""
        self._revocation = None
        if not self._needs_tidying:
            return
        self._needs_tidying = False
        manifest, database = self.manifest, self.database
        if database.retired:
            # If the power fails, the manifest that survives must not name a family that is gone.
            database.sync()
            for family in sorted(database.retired):
                database.drop_family(family)
        self._folder.label.commits = manifest.commits
        self._committed_families = database.families
        if self._has_expired_spans:
            self.renewals.discard_before(manifest.spans[0].first)
            self.deletions.discard_before(manifest.spans[0].first)
            self._has_expired_spans = False
            if manifest.upserts.count:
                # Old manifests hold entries too, and those of forgotten ids must leave the disk.
                database.write(DEFAULT, outdated_slots(database, manifest))
                database.compact(DEFAULT)

    def _drop_retired_families(self) -> None:
        """Those that came and went since the last commit need not wait for the next."""
        if self.database.retired:
            for family in self.database.retired - self._committed_families:
                self.database.drop_family(family)


def _note_key(name: str) -> bytes:
    return b"note" + name.encode("utf-8", "surrogatepass")


@dataclass(frozen=True)
class Summary:
    """What a state holds, as of its last commit. Times are epoch milliseconds on its clock."""

    format: int
    settings: dict[str, str | int | float]
    threshold: float
    originals: int
    per_scale: dict[int, int]
    oldest: int | None
    newest: int | None
    clock: int | None
    disk_bytes: int


def summarise(path: Path) -> Summary:
    """Takes no lock, and loads no segment."""
    snapshot = Snapshot(path, None, FORMAT_VERSION)
    with closing(snapshot), closing(snapshot.open_database(2**20, 2**25)) as database:
        manifest = read_manifest(database, snapshot.label.commits)
        store, deleted = Store(database, manifest), Deletions(database, manifest).numbers()

        per_scale = sum((Counter(span.per_scale) for span in manifest.spans), Counter[int]())
        expired = range(manifest.spans[0].first, manifest.first_live) if manifest.spans else []
        left: dict[int, int] = {}
        for originals in chain(store.scan(expired), store.scan(deleted)):
            count_scales(originals, left)
        per_scale -= Counter(left)

        times = [NO_TIME] * 2
        if manifest.originals:
            window, gone = range(manifest.first_live, manifest.end), set(deleted)
            ends = [next(n for n in order if n not in gone) for order in (window, window[::-1])]
            # What was indexed before there was a clock counts as indexed when it started.
            times = [each.time for each in store.get(ends)]
            times = sorted(manifest.clock.started if t == NO_TIME else t for t in times)
        oldest, newest, clock = (None if t == NO_TIME else t for t in [*times, manifest.clock.now])
        return Summary(
            snapshot.label.format,
            snapshot.label.settings,
            manifest.threshold,
            manifest.originals,
            dict(sorted(per_scale.items())),
            oldest,
            newest,
            clock,
            folder_bytes(path),
        )
