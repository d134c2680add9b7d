import numpy as np
from numpy.typing import NDArray

from stream_dedup.features._extract import PinnedDocuments
from stream_dedup.sketch.parts import Difference
from stream_dedup.sketch.settings import SketchSettings

PATHS: tuple[str, ...]

class Kernel:
    def __init__(self, settings: SketchSettings, path: str = ...) -> None: ...
    def sketch_documents(
        self,
        pinned: PinnedDocuments,
        with_facts: bool = False,
        routes: NDArray[np.uint64] | None = None,
    ) -> tuple[bytearray, list[bytes] | None]: ...
    def sketch_hashed(
        self, hashes: NDArray[np.uint64], weights: NDArray[np.float64], offsets: NDArray[np.int64]
    ) -> bytearray: ...
    def estimate(self, a: bytes, b: bytes) -> float: ...
    def difference(
        self, earlier: bytes, later: bytes, threshold: float, guard: str | None
    ) -> Difference | None: ...
