"""The clock: the greatest time seen so far, and what it puts out of the window."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup.rule import Rule
from stream_dedup.index.manifest import NO_TIME, NOTHING_EXPIRED, Clock, Leap, Manifest

_MOST_AHEAD_MS = 5 * 60_000
_MANY_BEHIND = 20


@dataclass(frozen=True)
class Timeline:
    """The clock as each document of a batch finds it, its own time included."""

    now: NDArray[np.int64]
    match_cutoffs: NDArray[np.int64]
    """An original last seen at or before this no longer matches."""
    index_cutoffs: NDArray[np.int64]
    """An original indexed at or before this has left the index. With renewal that is later."""
    clock: Clock
    """After the batch."""
    future: int
    late: int


def wall_clock() -> int:
    return time.time_ns() // 1_000_000


def advance(clock: Clock, times: NDArray[np.int64], rule: Rule, *, in_turn: bool) -> Timeline:
    """Unless `in_turn`, each document finds the clock as if the others had not come."""
    window = rule.window_ms
    # One date in the future must not empty the index.
    ahead = min(_MOST_AHEAD_MS, window // 10 if window else _MOST_AHEAD_MS)
    plausible = times <= wall_clock() + ahead
    now = np.maximum(np.where(plausible, times, NO_TIME), clock.now)
    started = clock.started
    if in_turn:
        now = np.maximum.accumulate(now)
        if started == NO_TIME and plausible.any():
            started = int(times[plausible][0])

    index_cutoffs = match_cutoffs = _cutoffs(now, window, started)
    if window and rule.reindex_after:
        index_cutoffs = _cutoffs(now, window + rule.reindex_after, started)
    match_cutoffs = np.maximum(match_cutoffs, clock.cutoff)
    return Timeline(
        now,
        match_cutoffs,
        index_cutoffs,
        Clock(int(now[-1]), started, int(match_cutoffs[-1])),
        future=len(times) - int(np.count_nonzero(plausible)),
        late=int(np.count_nonzero(times <= now - window)) if window else 0,
    )


def _cutoffs(now: NDArray[np.int64], age: int | None, started: int) -> NDArray[np.int64]:
    if age is None or started == NO_TIME:
        return np.full(len(now), NOTHING_EXPIRED)
    # What was indexed before there was a clock counts as indexed when it started.
    return np.where(now >= started + age, now - age, NOTHING_EXPIRED)


class LeapWatch:
    """Warns when one document has moved the clock a window or more, and many fall behind it.

    That is the mark of a mistyped year. It empties the index, and nothing expires after it.
    """

    def __init__(self, window: int | None, warn: Callable[[str], None]) -> None:
        self._window, self._warn = window, warn
        self._behind = 0

    def observe(
        self, manifest: Manifest, ids: Sequence[str], times: NDArray[np.int64], timeline: Timeline
    ) -> None:
        """Call it before the manifest's clock has moved. The leap is kept there, for later runs."""
        window, before = self._window, manifest.clock.now
        if window is None:
            return
        if timeline.clock.now - before >= window:
            for at in (np.diff(timeline.now, prepend=before) >= window).nonzero()[0][-1:].tolist():
                manifest.leap = Leap(repr(ids[at][:200]), int(times[at]))
                self._behind, times = 0, times[at:]
        if (leap := manifest.leap) and timeline.late and self._behind < _MANY_BEHIND:
            self._behind += int(np.count_nonzero(times <= leap.time - window))
            if self._behind >= _MANY_BEHIND:
                moment = np.datetime64(leap.time // 1000, "s")
                self._warn(
                    f"record {leap.quoted_id} moved the clock to {moment}Z, "
                    "and many later records are over a window behind that. What came before it has "
                    "expired, and nothing more will until records pass that time. If its time is "
                    "wrong, correct it and start again with a new state"
                )
