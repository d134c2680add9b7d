"""Sketches in, verdicts out, with commit and roll-back: the core of library, `run` and worker."""

import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from stream_dedup.dedup import changelog
from stream_dedup.dedup.clock import wall_clock
from stream_dedup.dedup.margin import choose_margin
from stream_dedup.dedup.matching import Columns, judge_some
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.stats import Stats
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DiskFullError, StateError
from stream_dedup.index.banding import choose_banding
from stream_dedup.index.budget import Budget
from stream_dedup.index.folder import Folder, Recorded, folder_bytes
from stream_dedup.index.index import Index, Update
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import Sketches

Times = Sequence[int] | NDArray[np.int64]
"""Epoch milliseconds."""

_TIME_LIMIT = 2**60


def check_settings(settings: SketchSettings, rule: Rule, memory: int) -> None:
    """Raises the SettingsError that Engine would, without opening anything."""
    choose_banding(settings, rule.threshold)
    Budget(memory)


class Engine:
    """For one thread at a time. What it judges is remembered at once, and kept once committed.

    After an error from `judge`, `replay`, `resize` or `commit`, call `rollback` or `close`.
    `recorded` names every setting that changes the sketches; a state with others is refused.
    Without `state`, the index lives in a temporary folder. `journal` enables `changelog`.
    """

    def __init__(
        self,
        settings: SketchSettings,
        rule: Rule,
        *,
        recorded: Recorded,
        state: Path | None,
        memory: int,
        journal: bool = False,
    ) -> None:
        check_settings(settings, rule, memory)
        self._settings, self._rule, self._budget = settings, rule, Budget(memory)
        self._margin = choose_margin(settings, rule.threshold)
        self._durable = state is not None
        self._journal: list[Update] | None = [] if journal else None
        self._counters = Stats()
        self._uncommitted = False
        self._opened: Index | None = None
        self._folder = Folder(state or Path(tempfile.mkdtemp(prefix="stream-dedup-")), recorded)
        self._release = weakref.finalize(self, _release, self._folder, self._durable)
        try:
            self._index()
        except BaseException:
            self._release()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def judge(
        self,
        ids: Sequence[str],
        sketches: Sketches,
        scopes: Sequence[str | None] | None = None,
        times: Times | None = None,
    ) -> list[Verdict]:
        index, batch = self._index(), self._batch(ids, sketches, scopes, times)
        verdicts: list[Verdict] = []
        while len(verdicts) < len(batch):
            judgement = judge_some(index, batch[len(verdicts) :], self._rule, self._margin)
            self._uncommitted = True
            index.apply(judgement.update)
            if self._journal is not None:
                self._journal.append(judgement.update)
            self._counters.future_times += judgement.ticks.future
            self._counters.late_times += judgement.ticks.late
            self._counters.crowded += judgement.crowded
            verdicts += judgement.verdicts
        return verdicts

    def check(self, sketch: Sketches, scope: str | None, time: int | None) -> Verdict:
        """The verdict that one sketch would get next. Changes nothing, not even the clock."""
        batch = self._batch([""], sketch, [scope], None if time is None else [time])
        return judge_some(self._index(), batch, self._rule, self._margin).verdicts[0]

    def commit(self, notes: Mapping[str, bytes | None] = {}, *, sync: bool = False) -> None:
        """Keeps all since the last commit, and the notes (None deletes one), or nothing.

        A commit survives a kill. With `sync` it also survives a power failure.
        """
        self._uncommitted = True
        self._index().commit(notes, sync=sync)
        self._forget_uncommitted()

    def rollback(self) -> None:
        if self._uncommitted:
            self._forget_uncommitted()
            index, self._opened = self._opened, None
            if index:
                # It may have failed already. Opening the next one checks what is on disk.
                with suppress(StateError):
                    index.close()

    def note(self, name: str) -> bytes | None:
        return self._index().note(name)

    def changelog(self) -> list[tuple[int, bytes]]:
        """What was judged since the last commit, as messages for `replay`, each with its mark."""
        if self._journal is None:
            raise ValueError("this engine was opened without a journal")
        return [message for update in self._journal for message in changelog.encode(update)]

    def replay(self, message: bytes) -> None:
        """Applies the next message. An empty index can start at any."""
        index = self._index()
        self._uncommitted = True
        index.apply(changelog.decode(message, index.store.width))

    @property
    def expired_mark(self) -> int:
        """Messages with a mark up to this hold nothing live, but the newest has the clock."""
        return self._index().manifest.first_live

    def resize(self, memory: int) -> None:
        """Changes the memory budget."""
        self._budget = Budget(memory)
        uncommitted, self._uncommitted = self._uncommitted, True  # in case it fails half way
        self._index().resize(self._budget)
        self._uncommitted = uncommitted

    def stats(self) -> Stats:
        index = self._index()
        return replace(
            self._counters,
            originals=index.manifest.live,
            memory_bytes=index.memory_bytes(),
            disk_bytes=folder_bytes(self._folder.path),
        )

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
            self._release()

    def _index(self) -> Index:
        if self._opened is None:
            if not self._release.alive:
                raise ValueError("the index is closed")
            threshold = self._rule.threshold
            self._opened = Index(
                self._folder, self._settings, threshold, self._budget, durable=self._durable
            )
        return self._opened

    def _forget_uncommitted(self) -> None:
        self._uncommitted = False
        if self._journal:
            self._journal.clear()

    def _batch(
        self,
        ids: Sequence[str],
        sketches: Sketches,
        scopes: Sequence[str | None] | None,
        times: Times | None,
    ) -> Columns:
        count = len(sketches)
        for name, column in ("ids", ids), ("scopes", scopes), ("times", times):
            if column is not None and len(column) != count:
                raise ValueError(f"{len(column)} {name} for {count} documents")
        if sketches.settings != self._settings:
            raise ValueError("the sketches were made with other settings than the index")
        moments = np.full(count, wall_clock()) if times is None else np.asarray(times, np.int64)
        return Columns(
            ids,
            sketches.rows,
            np.zeros(count, np.uint64) if scopes is None else _hash_scopes(scopes),
            np.minimum(np.maximum(moments, -_TIME_LIMIT), _TIME_LIMIT),
        )


def _hash_scopes(scopes: Sequence[str | None]) -> NDArray[np.uint64]:
    hashes = [
        0 if scope is None else xxh3_64_intdigest(scope.encode("utf-8", "surrogatepass"))
        for scope in scopes
    ]
    return np.array(hashes, np.uint64)


def _release(folder: Folder, durable: bool) -> None:
    folder.release()
    if not durable:
        shutil.rmtree(folder.path, ignore_errors=True)
