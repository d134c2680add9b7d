"""Every public way into compiled code either works or raises, in this process and in a pool."""

import math
import multiprocessing
import pickle
from collections.abc import Mapping

import numpy as np
import pytest

from stream_dedup import DocumentError, Fields, IdfTable, SettingsError, Sketch, Sketcher

TEXT = "the cat and the dog"
TABLE = IdfTable.build(["the cat", "the dog", "the cat flap"], shingle=1)


def table_with(**changes):
    members = ("shingle", "documents", "unseen", "hashes", "weights")
    return IdfTable(**{name: getattr(TABLE, name) for name in members} | changes)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"weights": np.empty(0, np.float32)}, "2 hashes but 0 weights"),
        ({"hashes": []}, "0 hashes but 2 weights"),
        ({"hashes": TABLE.hashes[::-1]}, "rising order"),
        ({"hashes": [1.0, 2.0]}, "hashes must be a flat array of integers"),
        ({"weights": [[1, 2], [3]]}, "weights must be a flat array"),
        ({"weights": None}, "weights must be a flat array"),
        *(({"weights": [1, bad]}, "above 0 and below 64") for bad in (0, math.nan, 1e300)),
        ({"unseen": -1}, "above 0 and below 64"),
        ({"shingle": 0}, "shingle must be"),
        ({"documents": -1}, "documents must be a count"),
    ],
)
def test_an_impossible_idf_table_is_refused(changes, cause):
    with pytest.raises(SettingsError, match=cause):
        table_with(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"weights": TABLE.weights.astype(np.float64)},
        {"weights": TABLE.weights.repeat(2)[::2], "hashes": TABLE.hashes.astype(">u8")},
        {"weights": TABLE.weights.tolist(), "hashes": TABLE.hashes.tolist()},
    ],
)
def test_an_idf_table_takes_any_layout_of_numbers(changes):
    given, built = (Sketcher(shingle=1, idf=table) for table in (table_with(**changes), TABLE))
    assert given.sketch(TEXT) == built.sketch(TEXT)


def test_an_idf_table_cannot_change_under_its_sketcher():
    weights = TABLE.weights.copy()
    table = pickle.loads(pickle.dumps(table_with(weights=weights)))
    sketcher = Sketcher(shingle=1, idf=table_with(weights=weights))
    weights[:] = 9
    assert sketcher.sketch(TEXT) == Sketcher(shingle=1, idf=table).sketch(TEXT)
    with pytest.raises(ValueError, match="read-only"):
        table.weights[0] = 9


@pytest.mark.parametrize("row", [b"", bytes(403), bytes(405), "x" * 404, None])
def test_a_sketch_with_an_impossible_row_is_refused(row):
    sketcher = Sketcher()
    with pytest.raises(DocumentError, match="row must be 404 bytes"):
        sketcher.similarity(sketcher.sketch(TEXT), Sketch(sketcher.settings, row))


def test_a_number_is_not_read_as_that_many_bytes():
    with pytest.raises(TypeError, match="bytes-like"):
        Sketcher().from_bytes(10**12)


def test_fields_that_skipped_their_checks_are_refused():
    fields = Fields([])
    vars(fields)["parts"] = ((b"bytes", 1.0),)
    with pytest.raises(DocumentError, match="a field must be text, not bytes"):
        Sketcher().sketch(fields)


def test_texts_that_are_made_on_demand_outlive_the_sketching():
    class Lazy(Fields):
        def __init__(self):
            pass

        @property
        def parts(self):
            return ((f"{TEXT} {number} " * 20_000, 1.0) for number in range(4))

    assert Sketcher().sketch(Lazy()) == Sketcher().sketch(Fields(Lazy().parts))


def test_a_mapping_that_changes_is_read_once():
    class Growing(Mapping):
        size = 0

        def __iter__(self):
            self.size += 1
            return map(str, range(self.size))

        def __len__(self):
            return 5

        def __getitem__(self, key):
            return 1 if self.size == 1 else math.nan

    assert Sketcher().sketch(Growing()) == Sketcher().sketch({"0": 1})


def test_a_damaged_pickle_of_a_sketcher_is_refused():
    damaged = pickle.dumps(Sketcher(bits=16)).replace(b"bits\x94K\x10", b"bits\x94K\x00")
    with pytest.raises(SettingsError, match="bits must be"):
        pickle.loads(damaged)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_pool_can_sketch(start):
    sketcher = Sketcher(shingle=1, idf=TABLE)
    documents = [TEXT, Fields([("cat", 3), (None, 1), (TEXT, 1)]), {"a": 2}, None]
    expected = list(sketcher.sketch_many(documents))
    with multiprocessing.get_context(start).Pool(1) as pool:
        assert pool.map(sketcher.sketch, documents) == expected
        assert list(pool.apply(sketcher.sketch_many, [documents])) == expected
        assert pool.apply(sketcher.similarity, expected[:2]) == sketcher.similarity(*expected[:2])
