"""The manifest: one record that says what the committed index consists of.

Writing it is the commit. Whatever is in RocksDB and not named by it is ignored and removed.
"""

import msgspec

from stream_dedup.index.database import DEFAULT, Change, Database

NO_TIME = -(2**62)
_KEY = b"head"


class Clock(msgspec.Struct, frozen=True, array_like=True):
    """The greatest time seen and the first, in epoch milliseconds."""

    now: int = NO_TIME
    started: int = NO_TIME


class Span(msgspec.Struct, array_like=True):
    """A column family of originals, numbered from `first` up to the next span's first."""

    family: str
    first: int
    per_scale: dict[int, int] = {}


class SegmentInfo(msgspec.Struct, frozen=True, array_like=True):
    """A column family with the band table of the originals numbered `first` up to `end`."""

    family: str
    first: int
    end: int
    entries: int
    parts: int
    part_blocks: int
    part_lines: int

    @property
    def blocks(self) -> int:
        return self.parts * self.part_blocks


class Manifest(msgspec.Struct):
    """Originals are numbered by arrival. Those from `first_live` up to `end` are in the window."""

    commits: int = 0
    sketch_bytes: int = 0
    first_live: int = 0
    end: int = 0
    clock: Clock = Clock()
    spans: list[Span] = []
    banding: tuple[int, ...] = ()
    sealed: list[SegmentInfo] = []
    families_made: int = 0

    @property
    def live(self) -> int:
        return self.end - self.first_live

    @property
    def families(self) -> set[str]:
        return {span.family for span in self.spans} | {table.family for table in self.sealed}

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
    if missing := manifest.families - database.families:
        raise database.damaged(f"{min(missing)} is missing")
    return manifest
