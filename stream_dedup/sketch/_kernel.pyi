import numpy as np
from numpy.typing import NDArray

from stream_dedup.features._extract import PinnedDocuments
from stream_dedup.sketch.settings import SketchSettings

PATHS: tuple[str, ...]

class Kernel:
    def __init__(self, settings: SketchSettings, path: str = ...) -> None: ...
    def sketch_documents(self, pinned: PinnedDocuments) -> NDArray[np.uint8]: ...
    def sketch_hashed(
        self, hashes: NDArray[np.uint64], weights: NDArray[np.float64], offsets: NDArray[np.int64]
    ) -> NDArray[np.uint8]: ...
    def estimate(self, a: bytes, b: bytes) -> float: ...
