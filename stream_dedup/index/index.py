"""The index as the rule sees it: find candidates, apply a change, commit."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stream_dedup.index._keys import Keys
from stream_dedup.index._prefilter import SLOT_BYTES, Prefilter
from stream_dedup.index._search import Search
from stream_dedup.index.banding import choose_banding
from stream_dedup.index.budget import Budget
from stream_dedup.index.database import DEFAULT, Database
from stream_dedup.index.folder import Folder
from stream_dedup.index.horizon import Horizon
from stream_dedup.index.manifest import Clock, read_manifest
from stream_dedup.index.originals import Originals
from stream_dedup.index.renewals import Renewals
from stream_dedup.index.segments import Segments
from stream_dedup.index.store import Store
from stream_dedup.sketch.settings import SketchSettings


@dataclass(frozen=True)
class Update:
    """What one batch did to the index. `first` is the number of its first new original."""

    first: int
    originals: Originals
    renewals: dict[int, int]
    clock: Clock
    first_live: int


class Index:
    """Opens at the last commit. To roll back, or after any error, close it and open another."""

    def __init__(
        self,
        folder: Folder,
        settings: SketchSettings,
        threshold: float,
        budget: Budget,
        *,
        durable: bool,
    ) -> None:
        self._folder = folder
        self._database = database = Database(
            folder.database,
            cache_bytes=budget.cache,
            write_buffer_bytes=budget.write_buffer,
            logged=durable,
        )
        try:
            self.manifest = manifest = read_manifest(database, folder.label.commits)
            self._committed_families = manifest.families
            self._drop_unused_families()
            database.discard_unfinished_load()
            self.renewals = Renewals(database)
            self.renewals.roll_back()
            manifest.sketch_bytes = settings.row_bytes
            self.store = Store(database, manifest)
            self._horizon = Horizon(self.store, manifest)
            self._spans_expired = False

            banding = choose_banding(settings, threshold)
            if manifest.banding != astuple(banding):
                manifest.banding, manifest.sealed = tuple(map(int, astuple(banding))), []
            self.keys = Keys(settings, banding, threshold)
            self._new_prefilter = partial(Prefilter, settings, threshold)
            self.prefilter = self._new_prefilter(budget.prefilter)
            self._tables = Segments(database, manifest, self.keys, budget)
            for originals in self.store.scan(self._tables.end, manifest.end):
                self._enter(originals)
            self.commit({}, sync=False)
        except BaseException:
            database.close()
            raise

    def search(
        self, sketches: NDArray[np.uint8], scopes: NDArray[np.uint64], cutoffs: NDArray[np.int64]
    ) -> Search:
        """Looks up each sketch among the originals indexed after its cutoff."""
        search = Search(self.keys, sketches, scopes, self._horizon.at(cutoffs))
        self._tables.search(search)
        return search

    def read(self, numbers: list[int]) -> Originals:
        """The candidates with these numbers. The prefilter keeps them in mind for next time."""
        originals = self.store.get(numbers)
        self.prefilter.remember(np.array(numbers, np.int64), originals.rows)
        return originals

    def apply(self, update: Update) -> None:
        manifest = self.manifest
        if update.first != manifest.end:
            if manifest.spans or update.first < manifest.end:
                raise self._database.damaged(
                    f"it ends at original {manifest.end}, and its changelog goes on at {update.first}"
                )
            # The start of a changelog is trimmed away once it has expired.
            manifest.first_live = manifest.end = update.first
            self._tables.start_at(update.first)
        if update.originals:
            self.store.append(update.originals)
        if update.renewals:
            self.renewals.set(update.renewals)
        manifest.clock = update.clock
        manifest.first_live = min(max(manifest.first_live, update.first_live), manifest.end)
        self._spans_expired |= self.store.expire()
        self._tables.expire()
        self._enter(update.originals)
        self._drop_unused_families()

    def commit(self, notes: Mapping[str, bytes | None], *, sync: bool) -> None:
        manifest = self.manifest
        manifest.commits += 1
        changes = [(_note_key(name), value) for name, value in notes.items()]
        self._database.write(
            DEFAULT, [manifest.as_change(), *changes, *self.renewals.commit_changes()]
        )
        # If the power fails, the manifest that survives must not name a family that is gone.
        families = manifest.families
        if sync or self._committed_families - families:
            self._database.sync()
        self._folder.label.commits = manifest.commits
        self._committed_families = families
        self._drop_unused_families()
        if self._spans_expired:
            self.renewals.forget_before(manifest.spans[0].first)
            self._spans_expired = False

    def note(self, name: str) -> bytes | None:
        return self._database.get(DEFAULT, [_note_key(name)])[0]

    def resize(self, budget: Budget) -> None:
        self._database.resize(budget.cache, budget.write_buffer)
        self._tables.resize(budget)
        self.prefilter = self._new_prefilter(budget.prefilter)

    def memory_bytes(self) -> int:
        prefilter = min(self.prefilter.slots.nbytes, self.manifest.end * SLOT_BYTES)
        return self._tables.memory_bytes() + self._database.memory_bytes() + prefilter

    def close(self) -> None:
        self._database.close()
        self._folder.write_label()

    def _enter(self, originals: Originals) -> None:
        first = self._tables.end
        self.prefilter.remember(np.arange(first, first + len(originals)), originals.rows)
        self._tables.add(originals)

    def _drop_unused_families(self) -> None:
        for family in self._database.families - self._committed_families - self.manifest.families:
            self._database.drop_family(family)


def _note_key(name: str) -> bytes:
    return b"note" + name.encode("utf-8", "surrogatepass")
