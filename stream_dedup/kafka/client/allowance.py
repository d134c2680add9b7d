"""How many bytes one transaction may move, so that it ends in time even under a quota."""

import logging
import math
import time

log = logging.getLogger(__name__)

_LEAST, _FIRST, _MOST = 2**14, 2**18, 2**22
_LONG_THROTTLE_SECONDS = 0.5
_CALM_SECONDS = 2
_SECONDS_BETWEEN_LINES = 60


class Allowance:
    """It doubles while transactions use it up, and shrinks when the broker makes them wait."""

    def __init__(self) -> None:
        self.bytes = _FIRST
        self._calm_from = self._next_line = -math.inf

    def used(self, size: int) -> None:
        if size >= self.bytes // 2 and time.monotonic() >= self._calm_from:
            self.bytes = min(2 * self.bytes, _MOST)

    def shrink(self, factor: int = 4) -> None:
        self.bytes = max(self.bytes // factor, _LEAST)

    def throttled(self, seconds: float) -> None:
        now = time.monotonic()
        if seconds >= _LONG_THROTTLE_SECONDS:
            self.shrink(2)
            self._calm_from = now + seconds + _CALM_SECONDS
        if now >= self._next_line:
            self._next_line = now + _SECONDS_BETWEEN_LINES
            log.warning(
                "the broker is throttling this client, by %.1f s: a quota sets the pace", seconds
            )
