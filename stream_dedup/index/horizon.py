"""Where the window begins, as a number.

Originals are stamped with a clock that never goes back, so the expired ones are always the
lowest numbers, and one comparison tells whether an entry in a band table is live.
"""

from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray

from stream_dedup.index.manifest import Manifest
from stream_dedup.index.store import Store


class Horizon:
    def __init__(self, store: Store, manifest: Manifest) -> None:
        self._store = store
        self._manifest = manifest
        # The times of the next few thousand originals to expire, and the number of the first.
        self._times = np.empty(0, np.int64)
        self._first = 0

    def at(self, cutoffs: NDArray[np.int64]) -> NDArray[np.int64]:
        """For each of the ascending cutoffs, the first original indexed after it, or the end."""
        manifest = self._manifest
        horizons = np.full(len(cutoffs), manifest.end, np.int64)
        done, number = 0, manifest.first_live
        while done < len(cutoffs) and number < manifest.end:
            times = self._times_from(number)
            passed = times.searchsorted(cutoffs[done:], "right")
            found = int(passed.searchsorted(len(times)))
            horizons[done : done + found] = number + passed[:found]
            done += found
            if done < len(cutoffs):
                number = self._skip(number + len(times), int(cutoffs[done]))
        return horizons

    def _times_from(self, number: int) -> NDArray[np.int64]:
        if not self._first <= number < self._first + len(self._times):
            self._times = next(self._store.scan(number, self._manifest.end)).times.copy()
            self._first = number
        return self._times[number - self._first :]

    def _skip(self, number: int, cutoff: int) -> int:
        """Searches, so that a leap of the clock does not read all that it leaps over."""

        def time_of(number: int) -> int:
            return int(self._store.get([number], cache=False).times[0])

        end, stride = self._manifest.end, 1
        while number + stride < end and time_of(number + stride) <= cutoff:
            stride *= 4
        return bisect_right(range(end), cutoff, number, min(number + stride, end), key=time_of)
