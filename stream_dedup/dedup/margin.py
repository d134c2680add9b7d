"""How far past the threshold the best of several close candidates must be.

Each estimate has an error, so the best of many runs high: among pages that are all a little
under the threshold, some pair will seem to be over it. One candidate alone needs no margin.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_dedup.sketch.settings import SketchSettings

_CLOSE_ERRORS = 3
_MOST_CLOSE = 16
# The largest of n normal errors is about this share of sqrt(2 ln n), for n up to a few dozen.
_SHARE = 0.75


@dataclass(frozen=True)
class Margin:
    close: float
    """A candidate with this estimate or more is close."""
    required: NDArray[np.float64]
    """The estimate that makes a duplicate, by the number of close candidates; the last for more."""


def choose_margin(settings: SketchSettings, threshold: float) -> Margin:
    chance, samples = 2.0**-settings.bits, settings.scales * settings.bins
    agreement = threshold + (1 - threshold) * chance
    error = math.sqrt(agreement * (1 - agreement) / samples) / (1 - chance)
    close = np.arange(_MOST_CLOSE + 1).clip(1)
    margins = np.minimum(_SHARE * error * np.sqrt(2 * np.log(close)), (1 - threshold) / 2)
    return Margin(threshold - _CLOSE_ERRORS * error, threshold + margins)
