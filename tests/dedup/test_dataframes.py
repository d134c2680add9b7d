from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from stream_dedup import Deduplicator, DocumentError, SettingsError, Verdict, verdict_frame
from stream_dedup.dedup.dataframes import plain_values

COLUMNS = {
    "id": [1, 2, 3, 4, 5],
    "text": ["a red fox", None, "A red fox!", "a red fox", "a red fox"],
    "site": [None, None, None, "other", None],
    "at": [datetime(2025, 3, day) for day in (1, 1, 2, 2, 20)],
}
FRAME = pd.DataFrame(COLUMNS, index=[9, 7, 5, 3, 1]).astype({"at": "datetime64[ns]"})
TABLES = {
    "pandas": FRAME,
    "pandas with NA": FRAME.convert_dtypes(),
    "pandas on Arrow": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "categories": FRAME.astype({"text": "category", "site": "category"}),
    "lists from pandas": {name: column.tolist() for name, column in FRAME.convert_dtypes().items()},
    "NumPy": {name: column.to_numpy() for name, column in FRAME.items()},
    "Polars": pl.DataFrame(COLUMNS),
    "Arrow": pa.concat_tables([pa.table(COLUMNS)[:2], pa.table(COLUMNS)[2:]]),
}


@pytest.mark.parametrize("kind", TABLES)
def test_columns_give_the_verdicts_of_lists(kind):
    table = TABLES[kind]
    with Deduplicator() as dedup:
        verdicts = dedup.add_many(
            table["id"], table["text"], scopes=table["site"], times=table["at"]
        )
        assert dedup.check_many(table["text"][1:2], times=table["at"][1:2])[0].status == "empty"
    assert [v.duplicate_of or v.status for v in verdicts] == [
        *["original", "empty", "1", "original", "original"]
    ]


@pytest.mark.parametrize("make", [pd.Series, pl.Series, pa.array, np.array, list])
def test_nan_is_empty_but_a_number_is_no_text(make):
    with Deduplicator() as dedup:
        assert dedup.add_many(["a"], make([float("nan")]))[0].status == "empty"
        with pytest.raises(DocumentError):
            dedup.add_many(["a"], make([1.5]))


@pytest.mark.parametrize("kind", ["pandas", "Polars", "Arrow"])
def test_a_whole_table_is_refused(kind):
    with Deduplicator() as dedup, pytest.raises(TypeError, match="documents must be one column"):
        dedup.add_many(range(4), TABLES[kind])


@pytest.mark.parametrize(
    ("library", "text", "number"),
    [("pandas", "string", "float64"), ("polars", "String", "Float64")],
)
def test_verdicts_become_a_frame_whose_types_do_not_depend_on_the_rows(library, text, number):
    last = Verdict("original", None, 0.9, "c", similar_to="7", difference="names")
    verdicts = [*[Verdict("empty")] * 1000, last]
    for some in [], verdicts[:1], verdicts:
        frame = verdict_frame(iter(some), library)
        assert (type(frame).__module__.split(".")[0], len(frame)) == (library, len(some))
        assert dict(zip(frame.columns, map(str, frame.dtypes), strict=True)) == {
            name: number if name in ("similarity", "contained") else text
            for name in Verdict.__struct_fields__
        }
    assert [frame[name][1000] for name in ("similarity", "similar_to")] == [0.9, "7"]
    assert list(plain_values(frame["difference"], ""))[-2:] == [None, "names"]


def test_an_unknown_library_is_named():
    with pytest.raises(SettingsError, match="'pandas' or 'polars', not 'spark'"):
        verdict_frame([], "spark")
