import pytest

from stream_dedup import DocumentError, Sketcher
from stream_dedup.dedup.batch import Batch, prepare, prepare_or_reject

SKETCHER = Sketcher()


def parsed(documents):
    ids, times = [*"abc"][: len(documents)], [1, 2, 3][: len(documents)]
    positions = [0, 2, 3][: len(documents)]
    return Batch(ids, times=times, documents=documents, positions=positions, rejected=[(1, "bad")])


def test_a_document_that_cannot_be_sketched_leaves_every_column():
    documents = ["one text", {"feature": -1.0}, "another text"]
    with pytest.raises(DocumentError):
        prepare(parsed(documents), SKETCHER)
    batch = prepare_or_reject(parsed(documents), SKETCHER)
    assert (batch.ids, batch.times, batch.positions) == (["a", "c"], [1, 3], [0, 3])
    assert [*batch.sketches] == [*SKETCHER.sketch_many(documents[::2])]
    assert [position for position, _ in batch.rejected] == [1, 2]


def test_a_batch_may_lose_its_only_document():
    batch = prepare_or_reject(parsed([{"feature": -1.0}]), SKETCHER)
    assert (batch.ids, len(batch.sketches), len(batch.rejected)) == ([], 0, 2)


def test_joining_its_parts_gives_the_batch_again():
    batch = prepare(parsed(["one text", "another text", None]), SKETCHER)
    joined = Batch.join([batch.part(0, 0), batch.part(0, 2), batch.part(2, 3)])
    assert (joined.ids, joined.times, joined.scopes) == (batch.ids, batch.times, None)
    assert [*joined.sketches] == [*batch.sketches]
