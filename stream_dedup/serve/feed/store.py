"""A feed's latest verdict for each id, the members of each cluster, and how far it has been read.

In RocksDB's default column family:

    b                           the checkpoint, which every write holds, so that all agree
    v + id                      a row, as MessagePack
    c + cluster + 0xff + place  the id of a member of the cluster
    n + cluster                 how many members it has
    r + id                      the id that replaced this one, while that stays in the cluster
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgspec

from stream_dedup.dedup.verdict import (
    CLUSTER_AT,
    Member,
    Verdict,
    replaced_by,
    stored_form,
    verdict_from,
)
from stream_dedup.errors import DiskFullError
from stream_dedup.index.database import DEFAULT, Database
from stream_dedup.index.folder import DATABASE, Folder, folder_bytes
from stream_dedup.migrations.replicas import RETIRED_SETTINGS, upgrade_replica

FORMAT_VERSION = 3
_CHECKPOINT, _ROW, _SIZE, _REPLACER = b"b", b"v", b"n", b"r"
_CACHE_BYTES = 128 * 2**20
_WRITE_BUFFER_BYTES = 16 * 2**20


class _Row(msgspec.Struct, array_like=True, gc=False):
    verdict: tuple[Any, ...]
    """As `verdict.stored_form` gives it."""
    place: bytes
    unused: int = 0
    """Format 2 has a number here."""
    earlier: tuple[Any, ...] = ()
    """The verdict with which it replaced a document, if a later one has no `replaces`."""

    @property
    def replacement(self) -> Verdict:
        """Its `replaces` is None if it has replaced nothing in its cluster."""
        return verdict_from(self.earlier or self.verdict)


_pack_row = msgspec.msgpack.Encoder().encode
_unpack_row = msgspec.msgpack.Decoder(_Row).decode


class FeedCheckpoint(msgspec.Struct):
    topic_id: str | None = None
    offsets: dict[int, int] = {}
    """The next offset to read, by partition."""
    complete_at: float = 0.0
    """A time, in epoch seconds, before which the feed has no tombstone that is still needed."""
    leader_epochs: dict[int, int] = {}
    """By partition, the leader epoch of the last record read."""


class Event(NamedTuple):
    """Without a verdict it removes the id. `place` orders a cluster, and no two have the same."""

    id: bytes
    verdict: Verdict | None
    place: bytes = b""


class FeedStore:
    """Locked until it is closed. Ids are UTF-8."""

    is_far_behind = False  # its counts are always at hand

    def __init__(self, state: Path, feed: str) -> None:
        self._path = state / "feed"  # a folder of its own, so that nothing takes it for an index
        with ExitStack() as opened:
            folder = Folder(self._path, {"feed": feed}, FORMAT_VERSION, RETIRED_SETTINGS)
            opened.callback(folder.close)
            self._database = Database(
                folder.path / DATABASE,
                cache_bytes=_CACHE_BYTES,
                write_buffer_bytes=_WRITE_BUFFER_BYTES,
                random_keys=True,
            )
            opened.callback(self._database.close)
            folder.raise_format(FORMAT_VERSION)
            upgrade_replica(self._database)
            [checkpoint] = self._database.get(DEFAULT, [_CHECKPOINT])
            self.checkpoint = msgspec.json.decode(checkpoint or b"{}", type=FeedCheckpoint)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(DiskFullError):  # all that was written is in RocksDB's log
            self._opened.close()

    def verdicts(self, ids: Sequence[bytes]) -> list[Verdict | None]:
        """None for an unknown id."""
        replacers = self._database.get(DEFAULT, [_REPLACER + id for id in ids])
        rows = zip(self._rows(ids), replacers, strict=True)
        return [self._current(row, by) if row else None for row, by in rows]

    def members(self, cluster: str, start: bytes, count: int) -> tuple[list[Member], None]:
        """The cluster's first `count` members from place `start` on. It needs no second step."""
        prefix = _member_key(cluster, b"")
        page = self._database.scan(DEFAULT, prefix + start, prefix + b"\xff", count)
        found = zip(page, self.verdicts([id for _, id in page]), strict=True)
        return [Member(key[len(prefix) :], id, each) for (key, id), each in found if each], None

    def sizes(self, clusters: Sequence[str]) -> list[int]:
        stored = self._database.get(DEFAULT, [_SIZE + each.encode() for each in clusters])
        return [int(size or 0) for size in stored]

    def disk_bytes(self) -> int:
        return folder_bytes(self._path)

    def write(self, events: Sequence[Event]) -> None:
        """Stores them with the checkpoint. An id that stays in its cluster keeps its place."""
        ids = [event.id for event in events]
        rows = dict(zip(ids, self._rows(ids), strict=True))
        changes: dict[bytes, bytes | None] = {_CHECKPOINT: msgspec.json.encode(self.checkpoint)}
        growth = Counter[str]()
        for id, verdict, place in events:
            earlier: tuple[Any, ...] = ()
            if (old := rows[id]) and (cluster := old.verdict[CLUSTER_AT]):
                changes[_member_key(cluster, old.place)] = None
                growth[cluster] -= 1
                replaced = old.replacement.replaces
                if verdict and verdict.cluster == cluster:
                    place = old.place
                    if replaced is not None and verdict.replaces is None:
                        earlier = old.earlier or old.verdict
                if replaced is not None and not earlier:
                    changes[_REPLACER + replaced.encode()] = None
            if verdict and verdict.cluster:
                changes[_member_key(verdict.cluster, place)] = id
                growth[verdict.cluster] += 1
                if verdict.replaces is not None:
                    changes[_REPLACER + verdict.replaces.encode()] = id
            rows[id] = row = _Row(stored_form(verdict), place, earlier=earlier) if verdict else None
            changes[_ROW + id] = _pack_row(row) if row else None
        for cluster, size in zip(growth, self.sizes([*growth]), strict=True):
            size += growth[cluster]
            changes[_SIZE + cluster.encode()] = b"%d" % size if size else None
        self._database.write(DEFAULT, [*changes.items()])

    def erase(self) -> None:
        self._database.delete_range(DEFAULT, b"\0", b"\xff")
        upgrade_replica(self._database)  # which marks it as current again
        self.checkpoint = FeedCheckpoint()

    def _current(self, own: _Row, by: bytes | None) -> Verdict:
        """A row's verdict, given the id that replaced its document, if any did.

        Events of two workers come in any order, so an original's may follow its replacement's.
        It is outdated if the replacements lead to another original, which it has not replaced.
        """
        verdict, chain = verdict_from(own.verdict), dict[str, _Row]()
        while by is not None and verdict.status == "original":
            id, [row] = by.decode(), self._rows([by])
            is_cycle = id in chain or id == own.replacement.replaces
            if is_cycle or not row or row.verdict[CLUSTER_AT] != verdict.cluster:
                break
            chain[id] = row
            if verdict_from(row.verdict).status == "original":
                first = next(iter(chain))
                return replaced_by(first, chain[first].replacement)
            [by] = self._database.get(DEFAULT, [_REPLACER + by])
        return verdict

    def _rows(self, ids: Iterable[bytes]) -> list[_Row | None]:
        rows = self._database.get(DEFAULT, [_ROW + id for id in ids])
        return [None if row is None else _unpack_row(row) for row in rows]


def _member_key(cluster: str, place: bytes) -> bytes:
    return b"c%b\xff%b" % (cluster.encode(), place)  # UTF-8 never has 0xff, and no place starts so
