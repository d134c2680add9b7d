"""The originals on disk, by number: the truth that the band tables are derived from.

They are stored eight to a RocksDB key, which halves the cost of writing them, in one column
family per span of numbers, so that expiry deletes files and never rewrites any.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from stream_dedup.index import _page
from stream_dedup.index.database import DEFAULT, Database, number_key
from stream_dedup.index.head import Head, Span
from stream_dedup.index.originals import SKETCH_OFFSET, Originals

PER_PAGE = 8
_SCAN_STEP = 4096
_SPAN_ORIGINALS = 2**17
_SPAN_SHARE = 4  # of the live originals, so expired ones take at most a quarter more disk
WORTH_CLOSING = 8192
"""A span or generation that has begun to expire is closed once it has this many originals.

Creating and dropping a column family takes tens of milliseconds.
"""


class Pages:
    def __init__(self, database: Database, head: Head) -> None:
        self._database = database
        self._head = head
        self.width = SKETCH_OFFSET + head.sketch_bytes
        self._none = Originals(np.empty((0, self.width), np.uint8), [])
        self._last_page = self._none
        if head.spans:
            in_last_page = (head.end - head.spans[-1].first) % PER_PAGE
            self._last_page = self.get(range(head.end - in_last_page, head.end))

    def get(self, numbers: Sequence[int], *, cache: bool = True) -> Originals:
        """The originals with these numbers, which must ascend."""
        if not numbers:
            return self._none
        spans, wanted = self._head.spans, np.array(numbers, np.int64)
        firsts = np.array([span.first for span in spans])
        in_span = firsts.searchsorted(wanted, "right") - 1
        pages, places = np.divmod(wanted - firsts[in_span], PER_PAGE)
        opens_page = np.diff(wanted - places, prepend=-1) > 0
        to_read = zip(in_span[opens_page].tolist(), pages[opens_page].tolist(), strict=True)
        stored = []
        for span, group in groupby(to_read, itemgetter(0)):
            keys = [number_key(b"", page) for _, page in group]
            stored += self._database.require(spans[span].family, keys, cache=cache)
        try:
            return Originals(*_page.pick(stored, self.width, opens_page.cumsum() - 1, places))
        except ValueError as error:
            raise self._database.damaged(f"a page of originals is corrupt: {error}") from None

    def scan(self, first: int, end: int) -> Iterator[Originals]:
        """The originals numbered `first` up to `end`, a few thousand at a time."""
        for start in range(first, end, _SCAN_STEP):
            yield self.get(range(start, min(start + _SCAN_STEP, end)), cache=False)

    def append(self, originals: Originals) -> None:
        head = self._head
        self._make_room()
        span = head.spans[-1]
        first_page = (head.end - span.first) // PER_PAGE
        room = PER_PAGE - len(self._last_page)
        filled, rest = self._last_page + originals[:room], originals[room:]
        pages = enumerate(filled.pages(PER_PAGE) + rest.pages(PER_PAGE), first_page)
        self._database.write(span.family, [(number_key(b"", at), page) for at, page in pages])
        last = rest or filled
        self._last_page = last[len(last) - len(last) % PER_PAGE :]
        for scale, count in Counter(originals.first_scales.tolist()).items():
            span.per_scale[scale] = span.per_scale.get(scale, 0) + count
        head.end += len(originals)

    def _make_room(self) -> None:
        """Starts a new span if there is none, or if the last is large enough."""
        head = self._head
        if head.spans:
            span = head.spans[-1]
            expiring = head.first_live > span.first
            enough = WORTH_CLOSING if expiring else max(_SPAN_ORIGINALS, head.live // _SPAN_SHARE)
            if head.end - span.first < enough:
                return
            # A log file is deleted only when every family that wrote to it has been flushed.
            self._database.flush(span.family)
            self._database.flush(DEFAULT)
        head.spans.append(Span(head.name_family("originals"), head.end))
        self._database.add_family(head.spans[-1].family)
        self._last_page = self._none

    def expire(self) -> bool:
        """Forgets the spans that hold nothing live, and says whether there were any."""
        spans, before = self._head.spans, len(self._head.spans)
        while len(spans) > 1 and spans[1].first <= self._head.first_live:
            del spans[0]
        return len(spans) < before
