from collections.abc import Iterable
from enum import IntEnum
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from stream_dedup.sketch.settings import SketchSettings

_Bytes = NDArray[np.uint8]
_Words = NDArray[np.uint64]
_Numbers = NDArray[np.int64]
_Verdict = TypeVar("_Verdict")

MOST_OFFSETS: int
LINE_BYTES: int
SKETCH_OFFSET: int
PREFILTER_SLOT_BYTES: int
NO_TIME: int
NOTHING_EXPIRED: int
ORPHAN_PREFIX: bytes
VERSION_PREFIX: bytes

class Kind(IntEnum):
    ORIGINAL = 0
    ORPHAN = 1
    VERSION = 2
    TOMBSTONE = 3
    REPLACED = 4

class Action(IntEnum):
    JUDGE = 0
    KEEP = 1
    SKIP = 2

def sort_hashed(words: _Words) -> _Words: ...
def new_lines(count: int) -> _Words: ...
def count_scales(originals: list[Original], counts: dict[int, int]) -> None: ...
def count_kinds(entries: Iterable[Original], counts: dict[int, int], change: int) -> None: ...
def pack_block(originals: list[Original]) -> bytes: ...
def unpack_block(block: bytes, width: int) -> list[Original]: ...
def original_in_block(block: bytes, width: int, position: int) -> Original: ...
def blank_entry(id: bytes, sketch_bytes: int) -> Original: ...
def id_keys(ids: list[bytes]) -> _Words: ...
def fill_bloom(entries: _Words, lines: _Words, total: int, first: int) -> None: ...
def pass_bloom(entries: _Words, lines: _Words, total: int, first: int) -> _Words: ...

class Original:
    id: bytes
    parts: bytes
    source: int
    stamp: int
    time: int
    first_number: int
    cluster: str
    kind: int
    scope: int
    sketch: bytes
    extra: bytes
    def indexed_at(self, stamp: int, time: int) -> Original: ...

class Keys:
    per_original: int
    most_per_search: int
    def __init__(self, settings: SketchSettings, banding: object, threshold: float) -> None: ...

class BandTable:
    slots: _Words
    def __init__(self, size: int) -> None: ...
    def add(self, entries: _Words) -> None: ...
    def add_originals(self, originals: list[Original], keys: Keys, first_offset: int) -> None: ...
    def around(self, low: int, high: int) -> _Words: ...

class IdTable:
    nbytes: int
    def add(self, originals: list[Original]) -> None: ...
    def find(self, keys: _Words, lowest: _Numbers | None, newest_only: bool) -> _Numbers: ...
    def keys_at(self, offsets: _Numbers) -> _Words: ...
    def sorted_entries(self) -> _Words: ...

class Prefilter:
    slots: _Words
    def __init__(self, settings: SketchSettings, test: object, memory: int) -> None: ...
    def remember(self, numbers: Iterable[int], originals: list[Original]) -> None: ...

class Timeline:
    index_cutoffs: list[int]
    future: int
    late: int
    def __init__(
        self, clock: object, times: list[int], wall: int, age: int, in_turn: bool
    ) -> None: ...
    def times(self) -> list[int]: ...
    def clock_after(self, search: Search, proposing_from: int) -> Any: ...

class Search:
    has_ranks: bool
    def __init__(
        self,
        keys: Keys,
        prefilter: Prefilter,
        sketches: _Bytes | bytearray,
        parts: list[bytes] | None,
        scopes: list[int],
        first_live: list[int],
    ) -> None: ...
    def pass_over(self, deleted: _Bytes, first: int) -> None: ...
    def sorted_probes(self) -> _Words: ...
    def in_table(self, table: BandTable, first: int) -> None: ...
    def in_sorted(self, probes: _Words, keys: _Words, numbers: _Numbers) -> None: ...
    def unfinished(self, probes: _Words) -> _Words: ...
    def candidates(self, in_full_buckets: bool) -> list[int]: ...

class Matcher(Generic[_Verdict]):
    def __init__(
        self,
        rule: object,
        margin: object,
        contained_margin: object,
        verdict: type[_Verdict],
    ) -> None: ...
    def judge(
        self,
        search: Search,
        timeline: Timeline,
        ids: list[bytes],
        sources: list[int],
        numbers: list[int],
        candidates: list[Original],
        last_seen: list[int],
        end: int,
        remember: bool,
        actions: list[Action] | None,
        versions: list[bytes | None] | None,
    ) -> tuple[list[_Verdict], list[Original], dict[int, int], list[int], int, list[int]]: ...
