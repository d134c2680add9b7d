"""Columns of pandas, Polars, Arrow and NumPy as lists, without importing any of the first three."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def plain_values(column: Any, name: str) -> Iterable[Any]:
    """A column's Python values, with None for NaN, NaT and NA. Other iterables pass as they are."""
    if len(getattr(column, "shape", ())) > 1:
        # Iterating over a table would give the names of its columns, or the columns themselves.
        raise TypeError(f"{name} must be one column, not a whole {type(column).__name__}")
    values: Iterable[Any] = column
    if hasattr(column, "isna"):  # pandas, whose NA cannot be compared
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return [None if is_missing else value for value, is_missing in pairs]
    if hasattr(column, "to_pylist"):
        values = column.to_pylist()
    elif hasattr(column, "to_list"):
        values = column.to_list()
    elif isinstance(column, np.ndarray):
        # In nanoseconds, a time would come out as an integer.
        values = (column.astype("datetime64[us]") if column.dtype.kind == "M" else column).tolist()
    if isinstance(values, list) and not set(map(type, values)) <= {str, int}:
        return [None if _is_missing(value) else value for value in values]
    return values


def _is_missing(value: object) -> bool:
    if isinstance(value, float):
        return value != value
    return type(value).__name__ in ("NAType", "NaTType")  # what pandas leaves in `tolist()`
