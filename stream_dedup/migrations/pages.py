"""Finds the pages that a state or a pipeline stored by page method 1, before its upgrade.

Each page is then sketched by both methods. It is judged by its former sketch only if that finds an
original from before the upgrade. It then adds none, so new pages are stored by today's method.
"""

from collections.abc import Iterator
from copy import copy

from msgspec.structs import replace

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.matching import Matching
from stream_dedup.index.index import Index
from stream_dedup.sketch.sketches import join_rows


def with_former_sketches(batch: Batch, index: Index, matching: Matching) -> Iterator[Batch]:
    """Its documents, one at a time, with the sketches to judge. Judge each before the next."""
    if not (any(batch.former or ()) and index.manifest.first_live < index.manifest.upgraded_at):
        yield batch
        return
    assert batch.former and batch.sketches is not None
    for at, row in enumerate(batch.former):
        one = batch.part(at, at + 1)
        if row:
            former = replace(one, sketches=join_rows(batch.sketches.settings, [row]))
            one = former if _finds_earlier(former, index, matching) else one
        yield one


def _finds_earlier(one: Batch, index: Index, matching: Matching) -> bool:
    uncounted = copy(matching)
    [step] = uncounted.steps(index, replace(one, ids=[""], sources=None), remember=False)
    id = step.verdicts[0].duplicate_of
    found = [] if id is None else index.find([id.encode("utf-8", "surrogatepass")])
    return any(entry.first_number < index.manifest.upgraded_at for _, entry in found)
