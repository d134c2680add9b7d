"""The rule's settings, and the margin that follows. tests/specification/rule.py states the rule."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stream_dedup.sketch.settings import SketchSettings

LOWEST_THRESHOLD = 0.25
LOWEST_SHARE = 0.5
CONTAINMENT_THRESHOLD = 0.5

_CLOSE_ERRORS = 3
_MOST_CLOSE = 16
# The largest of n normal errors is about this share of sqrt(2 ln n), for n up to a few dozen.
_MARGIN_SHARE = 0.75


@dataclass(frozen=True)
class Rule:
    """The settings that may change between runs on one state. A window of None is forever."""

    threshold: float = 0.8
    window_ms: int | None = 7 * 86_400_000
    renew: bool = False
    upsert: bool = False
    contained: float | None = None
    guard: str | None = "facts"
    """On what a text says: "facts", "words" or None. The other guards are sketch settings."""
    by_id: bool = False
    """Whether verdicts are looked up by id, so that a document must never match its own."""
    keeps_verdicts: bool = False
    """Whether the index stores each id's latest verdict even without upsert."""

    @property
    def search_threshold(self) -> float:
        """The lowest similarity that the index is to find. A part is not very like its whole."""
        return min(self.threshold, CONTAINMENT_THRESHOLD) if self.contained else self.threshold

    @property
    def reindex_after(self) -> int:
        """With renewal, a match on an original this old indexes it again. Without, zero.

        Originals leave the index in the order they came, so a match cannot simply postpone that.
        Instead all stay half a window longer, which covers any match in their first half window.
        """
        return (self.window_ms + 1) // 2 if self.window_ms and self.renew else 0


@dataclass(frozen=True)
class Margin:
    """How far past the threshold the best of several close candidates must be.

    Each estimate has an error, so the best of many runs high: among pages that are all a little
    under the threshold, some pair will seem to be over it. One candidate alone needs no margin.
    """

    close: float
    """A candidate with this estimate or more is close."""
    required: list[float]
    """The estimate that makes a duplicate, by the number of close candidates; the last for more."""


def choose_margin(settings: "SketchSettings", threshold: float) -> Margin:
    chance, samples = 2.0**-settings.bits, settings.scales * settings.bins
    agreement = threshold + (1 - threshold) * chance
    error = math.sqrt(agreement * (1 - agreement) / samples) / (1 - chance)
    margins = (
        min(_MARGIN_SHARE * error * math.sqrt(2 * math.log(close or 1)), (1 - threshold) / 2)
        for close in range(_MOST_CLOSE + 1)
    )
    return Margin(threshold - _CLOSE_ERRORS * error, [threshold + margin for margin in margins])
