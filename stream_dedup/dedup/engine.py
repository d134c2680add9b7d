"""Sketches in, verdicts out, with commit and roll-back: the core of library, `run` and worker."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Self

import msgspec

from stream_dedup.dedup import changelog, reclaiming
from stream_dedup.dedup.batch import Batch, wall_clock
from stream_dedup.dedup.matching import Matching, hashes
from stream_dedup.dedup.options import FilterOptions
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.stored_version import StoredVerdicts
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.dedup.versions import Versions
from stream_dedup.errors import DiskFullError, SettingsError, StateError
from stream_dedup.index._native import VERSION_PREFIX, Kind
from stream_dedup.index.folder import DATABASE, IDF, Folder, Snapshot, folder_bytes
from stream_dedup.index.index import Index, Update, summarise
from stream_dedup.index.manifest import FORMAT_VERSION, read_manifest
from stream_dedup.index.sizing import Budget, choose_banding
from stream_dedup.migrations.manifests import earlier_rule, upgrade_manifest
from stream_dedup.migrations.pages import with_former_sketches
from stream_dedup.migrations.states import upgrade_state
from stream_dedup.recorded import Recorded, Remembered
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketcher import Sketcher


@dataclass
class Stats:
    """For summaries and metrics. The last three count documents since the engine was opened."""

    originals: int = 0
    memory_bytes: int = 0
    disk_bytes: int = 0
    future_times: int = 0
    """Over five minutes ahead of the wall clock."""
    late_times: int = 0
    """A window or more behind the watermark."""
    crowded: int = 0
    """Passed over at least one full bucket."""


def check_settings(settings: SketchSettings, rule: Rule, memory: int) -> None:
    """Raises the SettingsError that Engine would, without opening anything."""
    choose_banding(settings, rule.search_threshold)
    Budget(memory)


class Engine:
    """For one thread at a time. What it judges is remembered at once, and kept once committed.

    After an error from a method that changes the index, call `rollback` or `close`.
    """

    def __init__(
        self,
        settings: SketchSettings,
        rule: Rule,
        *,
        recorded: Recorded,
        adopted: Collection[str] = (),
        state: Path | None,
        memory: int,
        journal: bool = False,
        read_only: bool = False,
    ) -> None:
        choose_banding(settings, rule.search_threshold)  # so that it raises before a folder is made
        self._settings, self._rule, self._budget = settings, rule, Budget(memory)
        self._matching = Matching(settings, rule)
        self._journal: list[Update] | None = [] if journal else None
        self._uncommitted = False
        self._opened: Index | None = None
        self._folder: Folder
        if not read_only:
            self._folder = Folder(state, recorded, FORMAT_VERSION, adopted)
        elif state:
            self._folder = Snapshot(state, recorded, FORMAT_VERSION, adopted)
        else:
            raise SettingsError("read-only needs a state to judge against")
        try:
            index = self._index()
            if not read_only:
                upgrade_state(self._folder, index)
        except BaseException:
            self.close()
            raise

    @classmethod
    def open(
        cls,
        options: FilterOptions,
        sketcher: Sketcher,
        state: Path | None = None,
        *,
        journal: bool = False,
        read_only: bool = False,
        by_id: bool = False,
        keeps_verdicts: bool = False,
    ) -> Self:
        """Opens or creates the index in `state`, or in a temporary folder without one.

        `journal` enables `changelog`. A `read_only` engine sees the state as it was on opening,
        and can only `check`. Any other makes the state remember `options`, which should be
        `continuing` it. Raises StateMismatchError if the state recorded other settings.
        """
        engine = cls(
            sketcher.settings,
            replace(options.rule, by_id=by_id, keeps_verdicts=keeps_verdicts),
            recorded=options.recorded(sketcher),
            adopted=options.adopted,
            state=state,
            memory=options.memory_bytes,
            journal=journal,
            read_only=read_only,
        )
        if state and not read_only:
            try:
                # A shard needs no copy of the table, since a worker is always given it.
                if sketcher._idf is not None and not journal:
                    engine._folder.keep_idf(sketcher._idf)
                if (rule := options.remembered_rule()) != engine._folder.label.rule:
                    # The label may count only synced commits.
                    engine._index().commit({}, sync=True)
                    engine._folder.keep_rule(rule)
            except BaseException:
                engine.close()
                raise
        return engine

    @classmethod
    def open_as_stored(cls, state: Path, memory: int) -> Self:
        """Opens an existing state with its own settings, for a caller that only `forget`s."""
        summary = summarise(state)
        settings = SketchSettings.from_description(summary.settings)
        rule = Rule(summary.threshold)  # with another, the segments would be built again
        return cls(settings, rule, recorded=summary.settings, state=state, memory=memory)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def judge(self, batch: Batch) -> list[Verdict]:
        """Judges a prepared batch's documents in order, and remembers them."""
        index, batch = self._writable_index(), self._checked(batch)
        verdicts: list[Verdict] = []
        while (start := len(verdicts)) < len(batch.ids):
            end = start + max(1, reclaiming.ROUND - index.manifest.clock.counted)
            for part in with_former_sketches(batch.part(start, end), index, self._matching):
                verdicts += self._judge_part(index, part)
            if index.manifest.clock.counted >= reclaiming.ROUND:
                for update in reclaiming.end_round(index, self._rule):
                    self._apply(index, update)
        return verdicts

    def _judge_part(self, index: Index, batch: Batch) -> list[Verdict]:
        if self._rule.upsert or self._rule.keeps_verdicts:
            # Not kept: a reference cycle would delay the release of a dropped engine's folder.
            return Versions(index, self._rule, self._matching, self._apply).judge(batch)
        verdicts = []
        for step in self._matching.steps(index, batch, remember=True):
            self._apply(index, step.update)
            verdicts += step.verdicts
        return verdicts

    def check(self, batch: Batch) -> list[Verdict]:
        """The verdict that each would get next, with a new id. Changes nothing."""
        index, batch = self._index(), self._checked(batch)
        batch = msgspec.structs.replace(batch, ids=[""] * len(batch.ids), sources=None)
        verdicts = []
        for part in with_former_sketches(batch, index, self._matching):
            for step in self._matching.steps(index, part, remember=False):
                verdicts += step.verdicts
        return verdicts

    def forget(self, ids: Sequence[str]) -> set[str]:
        """Deletes the originals and versions of these ids. Returns the ids that had any."""
        index = self._writable_index()
        names = {
            prefix + id.encode("utf-8", "surrogatepass"): id
            for id in ids
            for prefix in ((b"", VERSION_PREFIX) if index.manifest.kinds else (b"",))
        }
        found = index.find(list(names))
        if found:
            self._apply(index, index.deleting([number for number, _ in found]))
        return {names[entry.id] for _, entry in found if entry.kind != Kind.TOMBSTONE}

    def known(self, ids: Collection[str]) -> set[str]:
        """Those of these distinct ids that have a version or an original."""
        index, names = self._index(), [id.encode("utf-8", "surrogatepass") for id in ids]
        found = index.find_latest([VERSION_PREFIX + name for name in names]) + index.find(names)
        return {
            each.id.removeprefix(VERSION_PREFIX).decode("utf-8", "surrogatepass")
            for _, each in found
        }

    def withdraw(self, ids: Sequence[str], sources: Sequence[str]) -> None:
        """Deletes the originals with these ids and sources, whose records could not be delivered.

        Other records may have been judged their duplicates, so under upsert every retry of an
        earlier record is judged again.
        """
        index, hashed = self._writable_index(), set(hashes(sources, len(sources)))
        found = index.find([id.encode("utf-8", "surrogatepass") for id in ids])
        numbers = [number for number, entry in found if entry.source in hashed]
        upserts = msgspec.structs.replace(index.manifest.upserts, first_retry=index.manifest.end)
        self._apply(index, index.deleting(numbers, upserts if self._rule.upsert else None))

    def commit(
        self, notes: Mapping[str, bytes | None] = {}, *, sync: bool = False, token: object = None
    ) -> None:
        """Keeps all since the last commit, and the notes (None deletes one), or nothing.

        A commit survives a kill. With `sync` it also survives a power failure.
        """
        index = self._writable_index()
        self._uncommitted = True
        index.commit(notes, sync=sync, token=token)
        self._mark_committed()

    def rollback(self, token: object = None) -> None:
        """To the last commit. That too is undone, if it had this `token` and nothing followed."""
        index = self._opened
        if index and index.can_revoke(token):
            self._uncommitted = True
            with suppress(StateError):  # then the commit's own write has failed as well
                index.revoke()
        if self._uncommitted:
            if index:
                # It may have failed already. Opening the next one checks what is on disk.
                with suppress(StateError):
                    index.close()
            self._opened = None
            self._mark_committed()

    def note(self, name: str) -> bytes | None:
        return self._index().note(name)

    def changelog(self) -> list[tuple[int, bytes]]:
        """All changes since the last commit, as messages for `replay`, each with its end."""
        if self._journal is None:
            raise ValueError("this engine was opened without a journal")
        width, upserts = self._index().store.width, self._index().manifest.upserts
        return [
            each for update in self._journal for each in changelog.encode(update, width, upserts)
        ]

    def replay(self, *messages: bytes) -> None:
        """Applies the next messages, fastest many at a time. An empty index can start at any."""
        index = self._writable_index()
        self._uncommitted = True
        for version, run in groupby(messages, lambda message: message[:1]):
            for update in changelog.decode(run, index.store.width):
                index.apply(update)
            upgrade_manifest(index.manifest, version[0])

    @property
    def stored(self) -> StoredVerdicts:
        """The verdicts of upsert and of `keeps_verdicts`."""
        return StoredVerdicts(self._index())

    @property
    def first_live(self) -> int:
        """Messages with an end up to this hold nothing live, but the newest has the clock."""
        return self._index().manifest.first_live

    @property
    def is_inherited(self) -> bool:
        """Whether this process is a fork of the one that opened the engine, and must not use it."""
        return self._folder.is_inherited

    def resize(self, memory: int) -> None:
        """Changes the memory budget."""
        self._budget = Budget(memory)
        uncommitted, self._uncommitted = self._uncommitted, True  # in case it fails half way
        self._index().resize(self._budget)
        self._uncommitted = uncommitted

    def stats(self, *, with_disk: bool = True) -> Stats:
        """Measuring the disk lists the folder. Without `with_disk`, `disk_bytes` is zero."""
        index, counted = self._index(), self._matching
        disk_bytes = folder_bytes(self._folder.path) if with_disk else 0
        sizes = index.manifest.originals, index.memory_bytes(), disk_bytes
        return Stats(*sizes, counted.future_times, counted.late_times, counted.crowded)

    def close(self) -> None:
        """Drops what was not committed."""
        try:
            self.rollback()
            index, self._opened = self._opened, None
            if index:
                # What was committed is in the log, even if there is no room to flush it.
                with suppress(DiskFullError):
                    index.close()
        finally:
            self._folder.close()

    def _index(self) -> Index:
        if self._opened is None:
            if not self._folder.is_held:
                raise ValueError("the index is closed")
            threshold = self._rule.search_threshold
            self._opened = Index(self._folder, self._settings, threshold, self._budget)
        return self._opened

    def _writable_index(self) -> Index:
        if isinstance(self._folder, Snapshot):
            raise StateError(
                f"state {self._folder.path} is open read-only; use check or check_many"
            )
        return self._index()

    def _apply(self, index: Index, update: Update) -> None:
        self._uncommitted = True
        index.apply(update)
        if self._journal is not None:
            self._journal.append(update)

    def _mark_committed(self) -> None:
        if self._journal:
            self._journal.clear()
        self._uncommitted = False

    def _checked(self, batch: Batch) -> Batch:
        """The batch, with the present as its times if it has none."""
        sketches, count = batch.sketches, len(batch.ids)
        assert sketches is not None, "the batch has not been prepared"
        if sketches.settings is not self._settings and sketches.settings != self._settings:
            raise ValueError("the sketches were made with other settings than the index")
        if batch.times is None:
            return msgspec.structs.replace(batch, times=[wall_clock()] * count)
        return batch


def read_remembered(state: Path | None) -> Remembered | None:
    """None if there is no state there yet. It takes no lock, and raises StateError."""
    if state is None or not os.path.isdir(state / DATABASE):  # noqa: PTH112 (it never raises)
        return None
    with closing(Snapshot(state, None, FORMAT_VERSION)) as snapshot:
        if not (rule := snapshot.label.rule):
            with closing(snapshot.open_database(2**20, 2**25)) as database:
                rule = earlier_rule(read_manifest(database, snapshot.label.commits))
    idf = state / IDF
    return Remembered(snapshot.label.settings, rule, idf if idf.exists() else None)
