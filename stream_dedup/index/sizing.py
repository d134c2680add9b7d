"""The index's dimensions: bands and prefilter from the threshold, and shares of the memory."""

import math
from dataclasses import dataclass

from stream_dedup.errors import SettingsError
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.units import format_size

RECALL_AT_THRESHOLD = 0.97
NARROWEST_BAND_BITS = 16
_SIGNATURE_BITS = 256
_PREFILTER_ERRORS = 2.33  # so that a pair at the threshold passes 99 times in 100

_LEAST_MEMORY = 16 * 2**20
_AMPLE_CACHE = 32 * 2**20
_LARGEST_OPEN_SEGMENT = 56 * 2**20
_LARGEST_WRITE_BUFFER = 16 * 2**20


@dataclass(frozen=True)
class Banding:
    """Two sketches are candidates when they agree on every sample of some band."""

    bands: int
    band_samples: int
    every_scale: bool
    """Whether originals are indexed at all their scales, and not only the middle one.

    At a low threshold two matching sketches can be so far apart that one lacks the other's middle.
    """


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


@dataclass(frozen=True)
class PrefilterTest:
    """Rules a pair out if over `most_unequal` of its first `samples` differ in their low `bits`."""

    samples: int
    bits: int
    most_unequal: int


def choose_prefilter(settings: SketchSettings, threshold: float) -> PrefilterTest:
    bits = min(settings.bits, 2)
    samples = min(settings.bins, _SIGNATURE_BITS // bits)
    unequal = (1 - threshold) * (1 - 0.5**bits)
    error = math.sqrt(samples * unequal * (1 - unequal))
    return PrefilterTest(samples, bits, round(samples * unequal + _PREFILTER_ERRORS * error))


@dataclass(frozen=True)
class Budget:
    """Bytes for each part of the index."""

    total: int

    def __post_init__(self) -> None:
        if self.total < _LEAST_MEMORY:
            raise SettingsError(
                f"memory must be at least {format_size(_LEAST_MEMORY)} for each index, "
                f"not {format_size(self.total)}"
            )

    @property
    def open_segment(self) -> int:
        """There may be two: one fills while the other is sealed."""
        return min(self.total * 3 // 20, _LARGEST_OPEN_SEGMENT)

    @property
    def cache(self) -> int:
        # It need hold little more than RocksDB's block indexes: the system caches the blocks.
        return max(min(self.total // 25, _AMPLE_CACHE), self.total // 128)

    @property
    def prefilter(self) -> int:
        return self.total // 20

    @property
    def write_buffer(self) -> int:
        return min(self.total // 32, _LARGEST_WRITE_BUFFER)

    @property
    def bloom_filters(self) -> int:
        # One write buffer fills while another is flushed.
        return (
            self.total - 2 * (self.open_segment + self.write_buffer) - self.cache - self.prefilter
        )
