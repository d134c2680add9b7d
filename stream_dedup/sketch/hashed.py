"""Checks weighted sets that a caller has hashed already, and lays them out for the kernel."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_dedup.errors import DocumentError
from stream_dedup.features.weighted_set import flat_array

Csr = tuple[NDArray[np.uint64], NDArray[np.float64], NDArray[np.int64]]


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
