from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_dedup.sketch.settings import SketchSettings

_Bytes = NDArray[np.uint8]
_Words = NDArray[np.uint64]
_Numbers = NDArray[np.int64]

MOST_OFFSETS: int
LINE_BYTES: int
SKETCH_OFFSET: int
PREFILTER_SLOT_BYTES: int
ORIGINAL: int
EMPTY: int

def ranges_of(keys: _Words, count: int) -> _Numbers: ...
def new_lines(count: int) -> _Words: ...
def pack_blocks(rows: _Bytes, ids: list[bytes], sources: _Words, per_block: int) -> list[bytes]: ...
def unpack_blocks(blocks: list[bytes], width: int) -> tuple[_Bytes, list[bytes], _Words]: ...
def pick_from_blocks(
    blocks: list[bytes], width: int, which: _Numbers, positions: _Numbers
) -> tuple[_Bytes, list[bytes], _Words]: ...
def id_keys(ids: list[bytes]) -> _Words: ...
def fill_bloom(entries: _Words, lines: _Words, total: int, first: int) -> None: ...
def pass_bloom(keys: _Words, lines: _Words, total: int, first: int) -> _Numbers: ...

class Keys:
    per_original: int
    most_per_search: int
    def __init__(self, settings: SketchSettings, banding: object, threshold: float) -> None: ...
    def entries(self, rows: _Bytes, first_offset: int) -> _Words: ...

class BandTable:
    slots: _Words
    def __init__(self, size: int) -> None: ...
    def add(self, entries: _Words) -> None: ...
    def drain(self) -> _Words: ...

class IdTable:
    nbytes: int
    def add(self, keys: _Words) -> None: ...
    def find(self, keys: _Words) -> _Numbers: ...
    def sorted_entries(self) -> _Words: ...

class Prefilter:
    slots: _Words
    def __init__(self, settings: SketchSettings, test: object, memory: int) -> None: ...
    def remember(self, numbers: _Numbers, rows: _Bytes) -> None: ...

class Search:
    keys: _Words
    first_live: _Numbers
    def __init__(
        self, keys: Keys, sketches: _Bytes, scopes: _Words, first_live: _Numbers, deletions: object
    ) -> None: ...
    def in_table(self, table: BandTable, first: int) -> None: ...
    def in_sorted(self, probes: _Numbers, entries: _Words, first: int) -> None: ...
    def unfinished(self, probes: _Numbers) -> _Numbers: ...
    def candidates(self, prefilter: Prefilter, in_full_buckets: bool) -> list[int]: ...

class Matcher:
    rows: _Bytes
    sources: _Words
    names: _Numbers
    last_seen: _Numbers
    deleted: _Bytes
    matches: _Numbers
    similarities: NDArray[np.float64]
    shares: NDArray[np.float64]
    clusters: _Words
    size: int
    crowded: int
    def __init__(
        self,
        index: object,
        search: Search,
        numbers: list[int],
        candidates: object,
        last_seen: list[int],
        rule: object,
        margins: Sequence[object],
    ) -> None: ...
    def upsert_by(self, groups: _Numbers) -> None: ...
    def judge(self, columns: object, timeline: object, remember: bool) -> None: ...
