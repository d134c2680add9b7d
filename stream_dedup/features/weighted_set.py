"""Documents as hashed features with weights: one, or many that a caller has hashed already."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from xxhash import xxh64_intdigest

from stream_dedup.errors import DocumentError
from stream_dedup.features.document import check_weights

Csr = tuple[NDArray[np.uint64], NDArray[np.float64], NDArray[np.int64]]


@dataclass(frozen=True, eq=False)
class WeightedSet:
    """Distinct 64-bit hashes, in no particular order, and the weight of each."""

    hashes: NDArray[np.uint64]
    weights: NDArray[np.float64]

    @classmethod
    def from_mapping(cls, weights: Mapping[str, float], position: int | None = None) -> Self:
        """Keeps the mapping's order. `position` is for the DocumentError of a bad weight."""
        if type(weights) is not dict:  # read once, so that what is checked is what is used
            weights = dict(weights.items())
        check_weights(weights, position)
        hashes = [xxh64_intdigest(name.encode("utf-8", "surrogatepass")) for name in weights]
        return cls(np.array(hashes, np.uint64), np.fromiter(weights.values(), np.float64))

    def __len__(self) -> int:
        return len(self.hashes)

    def similarity(self, other: "WeightedSet") -> float:
        """Exact weighted Jaccard: sum of minima over sum of maxima. An empty set is like none."""
        _, here, there = np.intersect1d(
            self.hashes, other.hashes, assume_unique=True, return_indices=True
        )
        ours, theirs = self.weights[here], other.weights[there]
        minima = np.minimum(ours, theirs).sum()
        unshared = np.delete(self.weights, here).sum() + np.delete(other.weights, there).sum()
        return float(minima / (np.maximum(ours, theirs).sum() + unshared)) if minima else 0.0


def flat_array(name: str, values: object, dtype: type[np.generic]) -> NDArray[Any]:
    """A caller's numbers, laid out as compiled code reads them. Raises DocumentError."""
    is_real = issubclass(dtype, np.floating)
    problem = f"{name} must be a flat array of {'real numbers' if is_real else 'integers'}"
    if dtype is np.uint64 and isinstance(values, list | tuple) and set(map(type, values)) == {int}:
        # Left to itself, numpy makes floats of integers on both sides of 2**63.
        values = np.array([value % 2**64 for value in values], np.uint64)
    try:
        array = np.asarray(values)
    except ValueError:  # rows of unequal length
        raise DocumentError(problem) from None
    if array.ndim != 1 or (array.size and array.dtype.kind not in ("biuf" if is_real else "iu")):
        raise DocumentError(problem)
    with np.errstate(over="ignore"):  # the infinite weight is refused later
        return np.require(array, dtype, ["C", "A"])


@runtime_checkable
class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array, without importing SciPy."""

    def tocsr(self) -> Any: ...


def from_matrix(matrix: object) -> Csr:
    if not isinstance(matrix, SparseMatrix):
        raise TypeError("sketch_hashed takes a sparse matrix, or hashes, weights and offsets")
    rows = matrix.tocsr()
    if not rows.has_canonical_format:  # a column may be listed twice in a row
        rows = rows.copy()
        rows.sum_duplicates()
    return from_arrays(rows.indices, rows.data, rows.indptr)


def from_arrays(hashes: object, weights: ArrayLike | None, offsets: ArrayLike | None) -> Csr:
    features = flat_array("hashes", hashes, np.uint64)
    values = flat_array("weights", weights, np.float64)
    ends = flat_array("offsets", offsets, np.int64).copy()  # no other thread can change a copy
    if len(features) != len(values):
        raise DocumentError(f"there are {len(features)} hashes but {len(values)} weights")
    if not len(ends) or ends[0] < 0 or ends[-1] > len(features) or np.any(ends[1:] < ends[:-1]):
        raise DocumentError(
            f"offsets must rise from 0 to at most {len(features)}, one more than there are sets"
        )
    return features, values, ends
