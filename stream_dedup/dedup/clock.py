"""The clock: the greatest time seen so far, and what it puts out of the window."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup.rule import Rule
from stream_dedup.index.manifest import NO_TIME, Clock

_MOST_AHEAD_MS = 5 * 60_000
_NOTHING_EXPIRED = NO_TIME - 1


@dataclass(frozen=True)
class Ticks:
    """The clock as each document of a batch finds it, its own time included."""

    now: NDArray[np.int64]
    match_cutoffs: NDArray[np.int64]
    """An original last seen at or before this no longer matches."""
    index_cutoffs: NDArray[np.int64]
    """An original indexed at or before this has left the index."""
    reenter_after: int
    """With renewal, a match on an entry this old indexes it again. Without, zero."""
    clock: Clock
    future: int
    late: int


def wall_clock() -> int:
    return time.time_ns() // 1_000_000


def advance(clock: Clock, times: NDArray[np.int64], rule: Rule, wall: int) -> Ticks:
    window = rule.window_ms
    # One wrong date must not empty the index.
    plausible = times <= wall + min(_MOST_AHEAD_MS, window // 10 if window else _MOST_AHEAD_MS)
    now = np.maximum.accumulate(np.maximum(np.where(plausible, times, NO_TIME), clock.now))
    started = clock.started
    if started == NO_TIME and plausible.any():
        started = int(times[plausible][0])

    # Renewing an entry in place would break the order of expiry. So entries stay half a window
    # longer, which covers every match in their first half window; a later one adds a new entry.
    reenter_after = (window + 1) // 2 if window and rule.renew else 0
    match_cutoffs = index_cutoffs = _cutoffs(now, window, started)
    if window and reenter_after:
        index_cutoffs = _cutoffs(now, window + reenter_after, started)
    return Ticks(
        now,
        match_cutoffs,
        index_cutoffs,
        reenter_after,
        Clock(int(now[-1]), started),
        future=len(times) - int(np.count_nonzero(plausible)),
        late=int(np.count_nonzero(times <= now - window)) if window else 0,
    )


def _cutoffs(now: NDArray[np.int64], age: int | None, started: int) -> NDArray[np.int64]:
    if age is None or started == NO_TIME:
        return np.full(len(now), _NOTHING_EXPIRED)
    # What was indexed before there was a clock counts as indexed when it started.
    return np.where(now >= started + age, now - age, _NOTHING_EXPIRED)
