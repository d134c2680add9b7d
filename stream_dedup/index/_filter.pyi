import numpy as np
from numpy.typing import NDArray

def fill(
    entries: NDArray[np.uint64], lines: NDArray[np.uint64], total: int, first: int
) -> None: ...
def passing(
    keys: NDArray[np.uint64], lines: NDArray[np.uint64], total: int, first: int
) -> NDArray[np.int64]: ...
