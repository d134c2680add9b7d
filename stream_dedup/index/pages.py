"""The originals on disk, by number: the truth that the band tables are derived from.

They are stored eight to a RocksDB key, which halves the cost of writing them, in one column
family per span of numbers, so that expiry deletes files and never rewrites any.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np

from stream_dedup.index.database import DEFAULT, Database, number_key
from stream_dedup.index.head import Head, Span
from stream_dedup.index.originals import SKETCH_OFFSET, Originals, unpack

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
        width, picked = self.width, []
        for span, in_span in groupby(numbers, self._span_of):
            places = [divmod(number - span.first, PER_PAGE) for number in in_span]
            wanted = list(dict.fromkeys([page for page, _ in places]))
            pages = dict(zip(wanted, self._read(span, wanted, cache), strict=True))
            for page, place in places:
                rows, ids = pages[page]
                picked.append((rows[place * width : (place + 1) * width], ids[place : place + 1]))
        return self._join(picked, len(numbers))

    def scan(self, first: int, end: int) -> Iterator[Originals]:
        """The originals numbered `first` up to `end`, a few thousand at a time."""
        while first < end:
            span = self._span_of(first)
            later = [other.first for other in self._head.spans if other.first > first]
            count = min(end, first + _SCAN_STEP, *later) - first
            page, skipped = divmod(first - span.first, PER_PAGE)
            wanted = range(page, page + (skipped + count - 1) // PER_PAGE + 1)
            pages = self._read(span, wanted, cache=False)
            yield self._join(pages, skipped + count)[skipped : skipped + count]
            first += count

    def append(self, originals: Originals) -> None:
        head = self._head
        self._make_room()
        span = head.spans[-1]
        first_page = (head.end - span.first) // PER_PAGE
        room = PER_PAGE - len(self._last_page)
        filled, rest = self._last_page + originals[:room], originals[room:]
        pages = enumerate([filled.pack_whole(), *rest.pack(PER_PAGE)], first_page)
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

    def _span_of(self, number: int) -> Span:
        spans = self._head.spans
        return spans[bisect_right(spans, number, key=attrgetter("first")) - 1]

    def _read(
        self, span: Span, pages: Sequence[int], cache: bool
    ) -> list[tuple[memoryview, list[bytes]]]:
        keys = [number_key(b"", page) for page in pages]
        stored = self._database.require(span.family, keys, cache=cache)
        try:
            return [unpack(page, self.width) for page in stored]
        except ValueError as error:
            raise self._database.damaged(f"a page of {span.family} is corrupt: {error}") from None

    def _join(self, runs: list[tuple[memoryview, list[bytes]]], at_least: int) -> Originals:
        originals = Originals.join(runs, self.width)
        if len(originals) < at_least:
            raise self._database.damaged("a page holds too few originals")
        return originals
