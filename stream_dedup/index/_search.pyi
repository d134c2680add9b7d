import numpy as np
from numpy.typing import NDArray

from stream_dedup.index._keys import Keys
from stream_dedup.index._prefilter import Prefilter
from stream_dedup.index._table import Table

class Search:
    keys: NDArray[np.uint64]
    horizons: NDArray[np.int64]
    def __init__(
        self,
        keys: Keys,
        sketches: NDArray[np.uint8],
        scopes: NDArray[np.uint64],
        horizons: NDArray[np.int64],
    ) -> None: ...
    def in_table(self, table: Table, first: int) -> None: ...
    def in_sorted(
        self, probes: NDArray[np.int64], entries: NDArray[np.uint64], first: int
    ) -> None: ...
    def still_open(self, probes: NDArray[np.int64]) -> NDArray[np.int64]: ...
    def candidates(self, prefilter: Prefilter) -> list[int]: ...
