"""The originals on disk, by number: the truth that the band tables are derived from.

They are stored eight to a RocksDB key, which halves the cost of writing them, in one column
family per span of numbers, so that expiry deletes files and never rewrites any.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from stream_dedup.index import _block
from stream_dedup.index.database import DEFAULT, Database, number_key
from stream_dedup.index.manifest import Manifest, Span
from stream_dedup.index.originals import SKETCH_OFFSET, Originals

PER_BLOCK = 8
_SCAN_STEP = 4096
_SPAN_ORIGINALS = 2**17
_SPAN_SHARE = 4  # of the live originals, so expired ones take at most a quarter more disk
WORTH_CLOSING = 8192
"""A span or segment that has begun to expire is closed once it has this many originals.

Creating and dropping a column family takes tens of milliseconds.
"""


class Store:
    def __init__(self, database: Database, manifest: Manifest) -> None:
        self._database = database
        self._manifest = manifest
        self.width = SKETCH_OFFSET + manifest.sketch_bytes
        self._none = Originals(np.empty((0, self.width), np.uint8), [])
        self._last_block = self._none
        if manifest.spans:
            in_last_block = (manifest.end - manifest.spans[-1].first) % PER_BLOCK
            self._last_block = self.get(range(manifest.end - in_last_block, manifest.end))

    def get(self, numbers: Sequence[int], *, cache: bool = True) -> Originals:
        """The originals with these numbers, which must ascend."""
        if not numbers:
            return self._none
        spans, wanted = self._manifest.spans, np.array(numbers, np.int64)
        firsts = np.array([span.first for span in spans])
        in_span = firsts.searchsorted(wanted, "right") - 1
        blocks, places = np.divmod(wanted - firsts[in_span], PER_BLOCK)
        opens_block = np.diff(wanted - places, prepend=-1) > 0
        to_read = zip(in_span[opens_block].tolist(), blocks[opens_block].tolist(), strict=True)
        stored = []
        for span, group in groupby(to_read, itemgetter(0)):
            keys = [number_key(b"", block) for _, block in group]
            stored += self._database.require(spans[span].family, keys, cache=cache)
        try:
            return Originals(*_block.pick(stored, self.width, opens_block.cumsum() - 1, places))
        except ValueError as error:
            raise self._database.damaged(f"a block of originals is corrupt: {error}") from None

    def scan(self, first: int, end: int) -> Iterator[Originals]:
        """The originals numbered `first` up to `end`, a few thousand at a time."""
        for start in range(first, end, _SCAN_STEP):
            yield self.get(range(start, min(start + _SCAN_STEP, end)), cache=False)

    def append(self, originals: Originals) -> None:
        manifest = self._manifest
        self._make_room()
        span = manifest.spans[-1]
        first_block = (manifest.end - span.first) // PER_BLOCK
        room = PER_BLOCK - len(self._last_block)
        filled, rest = self._last_block + originals[:room], originals[room:]
        blocks = enumerate(filled.blocks(PER_BLOCK) + rest.blocks(PER_BLOCK), first_block)
        self._database.write(span.family, [(number_key(b"", at), block) for at, block in blocks])
        last = rest or filled
        self._last_block = last[len(last) - len(last) % PER_BLOCK :]
        for scale, count in Counter(originals.first_scales.tolist()).items():
            span.per_scale[scale] = span.per_scale.get(scale, 0) + count
        manifest.end += len(originals)

    def _make_room(self) -> None:
        """Starts a new span if there is none, or if the last is large enough."""
        manifest = self._manifest
        if manifest.spans:
            span = manifest.spans[-1]
            expiring = manifest.first_live > span.first
            enough = (
                WORTH_CLOSING if expiring else max(_SPAN_ORIGINALS, manifest.live // _SPAN_SHARE)
            )
            if manifest.end - span.first < enough:
                return
            # A log file is deleted only when every family that wrote to it has been flushed.
            self._database.flush(span.family)
            self._database.flush(DEFAULT)
        manifest.spans.append(Span(manifest.name_family("originals"), manifest.end))
        self._database.add_family(manifest.spans[-1].family)
        self._last_block = self._none

    def expire(self) -> bool:
        """Forgets the spans that hold nothing live, and says whether there were any."""
        spans, before = self._manifest.spans, len(self._manifest.spans)
        while len(spans) > 1 and spans[1].first <= self._manifest.first_live:
            del spans[0]
        return len(spans) < before
