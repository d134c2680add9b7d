import numpy as np
from numpy.typing import NDArray

from stream_dedup.sketch.settings import SketchSettings

SLOT_BYTES: int

class Prefilter:
    slots: NDArray[np.uint64]
    def __init__(self, settings: SketchSettings, threshold: float, memory: int) -> None: ...
    def remember(self, numbers: NDArray[np.int64], originals: NDArray[np.uint8]) -> None: ...
