import numpy as np
from numpy.typing import NDArray

from stream_dedup.index.banding import Banding
from stream_dedup.sketch.settings import SketchSettings

class Keys:
    per_original: int
    most_per_search: int
    def __init__(self, settings: SketchSettings, banding: Banding, threshold: float) -> None: ...
    def entries(self, originals: NDArray[np.uint8], first_place: int) -> NDArray[np.uint64]: ...
