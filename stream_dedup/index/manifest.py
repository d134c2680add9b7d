"""The manifest: one record that says what the committed index consists of.

Writing it is the commit. Whatever is in RocksDB and not named by it is ignored and removed.
"""

import msgspec

from stream_dedup.index._native import NO_TIME, NOTHING_EXPIRED
from stream_dedup.index.database import DEFAULT, Change, Database

FORMAT_VERSION = 2
"""Version 2 added id keys, wide entries, the tail, sources, deletions and the fields so marked."""

_KEY = b"head"


class Clock(msgspec.Struct, frozen=True, array_like=True):
    """In epoch milliseconds."""

    now: int = NO_TIME
    """The greatest time seen."""
    started: int = NO_TIME
    """The first time seen."""
    cutoff: int = NOTHING_EXPIRED
    """What was last seen at or before this has expired, whatever the window is later. Version 2."""


class Leap(msgspec.Struct, frozen=True, array_like=True):
    """The latest document that moved the clock by a window or more. Version 2."""

    quoted_id: str
    time: int


class Span(msgspec.Struct, array_like=True):
    """A column family of stored originals, numbered from `first` up to the next span's first."""

    family: str
    first: int
    per_scale: dict[int, int] = {}


class SegmentInfo(msgspec.Struct, frozen=True, array_like=True):
    """A column family with the sealed segment of the originals numbered `first` up to `end`."""

    family: str
    first: int
    end: int
    entries: int
    parts: int
    part_blocks: int
    part_lines: int
    # Version 2.
    unwritten: int = 0
    """How many of its last parts a merge has yet to write, from `inputs`."""
    inputs: "tuple[SegmentInfo, ...]" = ()

    @property
    def size(self) -> int:
        return self.end - self.first

    @property
    def families(self) -> list[str]:
        return [each.family for each in (self, *self.inputs)]

    @property
    def blocks(self) -> int:
        return self.parts * self.part_blocks


class Manifest(msgspec.Struct):
    """Document numbers from `first_live` up to `end` are in the window."""

    commits: int = 0
    sketch_bytes: int = 0
    first_live: int = 0
    end: int = 0
    clock: Clock = Clock()
    spans: list[Span] = []
    banding: tuple[int, ...] = ()
    segments: list[SegmentInfo] = msgspec.field(default_factory=list, name="sealed")
    families_made: int = 0
    # Version 2.
    version: int = 1
    threshold: float = 0.8
    """What `banding` was chosen for."""
    deleted: int = 0
    """How many in the window are deleted. None is numbered `deleted_end` or higher."""
    deleted_end: int = 0
    leap: Leap | None = None

    @property
    def live(self) -> int:
        return self.end - self.first_live - self.deleted

    @property
    def families(self) -> set[str]:
        return {span.family for span in self.spans}.union(*(s.families for s in self.segments))

    def name_family(self, kind: str) -> str:
        self.families_made += 1
        return f"{kind}-{self.families_made}"

    def as_change(self) -> Change:
        return _KEY, msgspec.msgpack.encode(self)


def read_manifest(database: Database, least_commits: int) -> Manifest:
    [stored] = database.get(DEFAULT, [_KEY])
    try:
        manifest = Manifest() if stored is None else msgspec.msgpack.decode(stored, type=Manifest)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise database.damaged(f"its manifest cannot be read: {error}") from None
    if manifest.commits < least_commits:
        raise database.damaged(f"it holds {manifest.commits} commits of at least {least_commits}")
    if not (0 <= manifest.first_live <= manifest.end >= manifest.deleted_end):
        raise database.damaged("the numbers in its manifest are out of order")
    if missing := manifest.families - database.families:
        raise database.damaged(f"{min(missing)} is missing")
    return manifest
