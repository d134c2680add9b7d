"""Columns of pandas, Polars, Arrow and NumPy as lists, and verdicts as a data frame."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any, Literal

import numpy as np

from stream_dedup.dedup.verdict import NUMERIC_MEMBERS, Verdict
from stream_dedup.errors import SettingsError


def verdict_frame(
    verdicts: Iterable[Verdict], library: Literal["pandas", "polars"] = "pandas"
) -> Any:
    """A DataFrame with a row for each verdict, and a string or float column for each member."""
    if library not in ("pandas", "polars"):
        raise SettingsError(f"library must be 'pandas' or 'polars', not {library!r}")
    module, rows, columns = import_module(library), list(verdicts), {}
    text = "string" if library == "pandas" else str
    for name in Verdict.__struct_fields__:
        values = [getattr(verdict, name) for verdict in rows]
        columns[name] = module.Series(values, dtype=float if name in NUMERIC_MEMBERS else text)
    return module.DataFrame(columns)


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
