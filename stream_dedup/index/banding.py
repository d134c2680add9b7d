"""How a sketch is cut into bands for a threshold."""

import math
from dataclasses import dataclass

from stream_dedup.errors import SettingsError
from stream_dedup.sketch.settings import SketchSettings

RECALL_AT_THRESHOLD = 0.97
NARROWEST_BAND_BITS = 16


@dataclass(frozen=True)
class Banding:
    """Two sketches are candidates when they agree on every sample of some band."""

    bands: int
    band_samples: int
    every_scale: bool
    """Whether a match may lack an original's middle scale, as it may under alpha."""


def choose_banding(settings: SketchSettings, threshold: float) -> Banding:
    """The longest bands, for the fewest false candidates, that find a pair at the threshold."""
    if settings.block > 1:
        raise SettingsError("the index needs whole samples, so it cannot use a sketcher with block")
    if threshold == 1:
        return Banding(0, 0, every_scale=False)
    agreement = threshold + (1 - threshold) / 2**settings.bits
    lengths = [
        length
        for length in range(1, settings.bins + 1)
        if 1 - (1 - agreement**length) ** (settings.bins // length) >= RECALL_AT_THRESHOLD
    ]
    length = max(lengths, default=0)
    if length * settings.bits < NARROWEST_BAND_BITS:
        raise SettingsError(
            f"at threshold {threshold}, {settings.samples} samples of {settings.bits} bits make "
            f"bands of {length * settings.bits} bits, and the index needs {NARROWEST_BAND_BITS} "
            f"to tell documents apart; raise bits, samples or the threshold"
        )
    return Banding(settings.bins // length, length, _needs_every_scale(settings, threshold))


def _needs_every_scale(settings: SketchSettings, threshold: float) -> bool:
    if settings.scales == 1:
        return False
    most_apart = math.ceil(math.log(1 / threshold, settings.growth) - 1e-9)
    if most_apart >= settings.scales:
        raise SettingsError(
            f"two documents of similarity {threshold} may share none of the sketcher's "
            f"{settings.scales} scales; raise the threshold, or lower alpha"
        )
    return most_apart > (settings.scales - 1) // 2
