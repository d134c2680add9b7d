"""The manifest: one record that says what the committed index consists of.

Writing it is the commit. Whatever is in RocksDB and not named by it is ignored and removed.

It also carries what the commit adds to the tail (see originals.py), so that a commit of one
original is one small write. To keep the rest of the tail, manifests take turns in a few slots, and
the one with the most commits counts.
"""

from operator import attrgetter
from typing import Annotated

import msgspec

from stream_dedup.index._native import NO_TIME, NOTHING_EXPIRED
from stream_dedup.index.database import DEFAULT, Change, Database

FORMAT_VERSION = 4
"""Version 2 added id keys, wide entries, slots, sources, deletions and the fields so marked.

Version 3 added heading guards, the other kinds of entry, and the fields so marked.

Version 4 added the other parts of a row, the key of its particulars, the watermark, and the
verdicts that `serve` had kept apart.
"""

SLOTS = 8
_KEYS = [b"head", *(b"head%d" % slot for slot in range(1, SLOTS))]

Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
Time = Annotated[int, msgspec.Meta(ge=-(2**62) - 1, le=2**61)]


class Clock(msgspec.Struct, frozen=True, array_like=True):
    """In epoch milliseconds. It decides no match; dedup/reclaiming.py says what it is for."""

    now: Time = NO_TIME
    """The greatest time seen, though never ahead of the wall clock. It is a new entry's stamp."""
    started: Time = NO_TIME
    """The first stamp."""
    cutoff: Time = NOTHING_EXPIRED
    """What was last seen at or before this may be reclaimed. Version 2."""
    # Version 4.
    last: Time = NO_TIME
    """The time of the last dated record."""
    proposed: Time = NO_TIME
    """The watermark that the current round is to confirm."""
    next_proposed: Time = NO_TIME
    counted: Count = 0
    """How many documents the round has had, and below, how many were before `proposed`."""
    behind: Count = 0
    past_cutoff: Time = NOTHING_EXPIRED
    """The highest of the earlier rounds. A record at or before it may have lost its original."""


class Upserts(msgspec.Struct, frozen=True, array_like=True):
    """What upsert remembers besides its entries; see dedup/versions.py. Version 3."""

    count: int = 0
    """How many versions have been stored."""
    first_retry: int = 0
    """The verdicts stored in entries with lower numbers must not be repeated."""
    truncations: dict[int, tuple[int, int]] = {}
    """The position of each table's latest truncation, by the hash of its name."""


class Span(msgspec.Struct, array_like=True):
    """A column family of stored originals, numbered from `first` up to the next span's first."""

    family: str
    first: int
    per_scale: dict[int, int] = {}
    members: str = ""
    """The family in which members.py lists its entries, if any. Version 4."""

    @property
    def families(self) -> list[str]:
        return [self.family, self.members] if self.members else [self.family]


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
    """Document numbers from `first_live` up to `end` have not been reclaimed."""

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
    """How many of those are deleted. None is numbered `deleted_end` or higher."""
    deleted_end: int = 0
    newest: bytes = b""
    """A block of the originals that this commit adds to the tail. They are numbered up to `end`."""
    slot: Annotated[int, msgspec.Meta(ge=0, lt=SLOTS)] = 0
    """Where in the tail the first of them stands."""
    # Version 3.
    kinds: dict[int, int] = {}
    """How many live entries there are of each kind other than ORIGINAL."""
    upserts: Upserts = Upserts()
    # Version 4.
    listed: int = 0
    """members.py has listed the entries below this number."""
    upgraded_at: int = 0
    """An earlier release stored the entries below this number."""

    @property
    def live(self) -> int:
        return self.end - self.first_live - self.deleted

    @property
    def originals(self) -> int:
        return self.live - sum(self.kinds.values())

    @property
    def families(self) -> set[str]:
        return {name for each in self.spans + self.segments for name in each.families}

    def name_family(self, kind: str) -> str:
        self.families_made += 1
        return f"{kind}-{self.families_made}"

    def as_change(self) -> Change:
        return _KEYS[self.slot], msgspec.msgpack.encode(self)


def read_slots(database: Database) -> list[Manifest]:
    """The latest manifest, among some earlier ones."""
    stored = database.get(DEFAULT, _KEYS)
    try:
        return [msgspec.msgpack.decode(each, type=Manifest) for each in stored if each is not None]
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise database.damaged(f"its manifest cannot be read: {error}") from None


def outdated_slots(database: Database, latest: Manifest) -> list[Change]:
    """Changes that empty the slots whose entries belong to spans that have been dropped."""
    slots = read_slots(database)
    return [
        (_KEYS[each.slot], None)
        for each in slots
        if each.end <= latest.spans[0].first and each.commits < latest.commits
    ]


def read_manifest(database: Database, least_commits: int) -> Manifest:
    manifest = max(read_slots(database), key=attrgetter("commits"), default=Manifest())
    if manifest.commits < least_commits:
        raise database.damaged(f"it holds {manifest.commits} commits of at least {least_commits}")
    if not (0 <= manifest.first_live <= manifest.end >= manifest.deleted_end):
        raise database.damaged("the numbers in its manifest are out of order")
    if missing := manifest.families - database.families:
        raise database.damaged(f"{min(missing)} is missing")
    return manifest
