"""The paper's reduction of weights to counts, for `Sketcher.reduce`. sketch_set.h has it too."""

import numpy as np
from numpy.typing import NDArray

GOLDEN_64 = 0x9E3779B97F4A7C15
GOLDEN_32 = 0x9E3779B9


def mix64(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    values = (values ^ values >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ values >> 27) * np.uint64(0x94D049BB133111EB)
    return values ^ values >> np.uint64(31)


def mix32(values: NDArray[np.uint32]) -> NDArray[np.uint32]:
    values = (values ^ values >> 16) * np.uint32(0x7FEB352D)
    return (values ^ values >> 15) * np.uint32(0x846CA68B)


def salt(number: int) -> int:
    return int(mix64(np.array([(number + GOLDEN_64) % 2**64], np.uint64))[0])


def seeded(hashes: NDArray[np.uint64], seed: int) -> NDArray[np.uint64]:
    """A caller's hashes may be mere column numbers, so all are mixed again."""
    return mix64(hashes ^ np.uint64(salt(seed)))


def draws(elements: NDArray[np.uint64], scale: int) -> NDArray[np.uint32]:
    """A random number for each element at this scale, from its one hash."""
    return (elements >> 32).astype(np.uint32) * np.uint32(salt(scale) % 2**32 | 1)


def round_weights(
    weights: NDArray[np.floating], draw: NDArray[np.uint32], reduction: str
) -> NDArray[np.uint32]:
    """The reduction: how many items each element becomes, floor(w + u)."""
    if reduction == "independent":
        draw = mix32(draw + weights.astype(np.uint32) * np.uint32(GOLDEN_32))
    uniform = (draw >> 8).astype(np.float32) * np.float32(2**-24)
    return (weights + uniform).astype(np.uint32)
