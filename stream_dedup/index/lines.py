"""Memory in whole cache lines, so that a probe of a table or a filter misses the cache once."""

import numpy as np
from numpy.typing import NDArray

LINE_WORDS = 8
LINE_BYTES = 8 * LINE_WORDS


def new_lines(count: int) -> NDArray[np.uint64]:
    words = np.zeros((count + 1) * LINE_WORDS, np.uint64)
    start = -words.__array_interface__["data"][0] % LINE_BYTES // 8
    return words[start : start + count * LINE_WORDS].reshape(count, LINE_WORDS)
