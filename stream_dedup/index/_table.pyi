import numpy as np
from numpy.typing import NDArray

MOST_PLACES: int

class Table:
    slots: NDArray[np.uint64]
    def __init__(self, size: int) -> None: ...
    def add(self, entries: NDArray[np.uint64]) -> None: ...
    def drain(self) -> NDArray[np.uint64]: ...
