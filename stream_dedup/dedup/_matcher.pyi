from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup.clock import Ticks
from stream_dedup.dedup.margin import Margin
from stream_dedup.index._keys import Keys
from stream_dedup.index._prefilter import Prefilter
from stream_dedup.index._search import Search

ORIGINAL: int
EMPTY: int

class Matcher:
    pool: NDArray[np.uint8]
    seen: NDArray[np.int64]
    size: int
    matches: NDArray[np.int64]
    similarities: NDArray[np.float64]
    clusters: NDArray[np.uint64]
    sources: NDArray[np.int64]
    crowded: int
    def __init__(
        self,
        keys: Keys,
        prefilter: Prefilter,
        search: Search,
        numbers: Sequence[int],
        rows: NDArray[np.uint8],
        seen: Sequence[int],
        margin: Margin,
    ) -> None: ...
    def judge(
        self, sketches: NDArray[np.uint8], scopes: NDArray[np.uint64], ticks: Ticks, end: int
    ) -> None: ...
