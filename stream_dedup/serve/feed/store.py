"""A feed's latest verdict for each id, the members of each cluster, and how far it has been read.

In RocksDB's default column family:

    b                           the checkpoint, which every write holds, so that all agree
    v + id                      a row, as MessagePack
    c + cluster + 0xff + rank   the id of a member of the cluster

Format 2 has fewer members in a verdict. Format 1 had `d + id` with only the verdict.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import msgspec
from xxhash import xxh3_128_digest

from stream_dedup.dedup.verdict import CLUSTER_AT, Member, Verdict, members, verdict_from
from stream_dedup.errors import DiskFullError
from stream_dedup.index.database import DEFAULT, Change, Database
from stream_dedup.index.folder import DATABASE, Folder, folder_bytes

FORMAT_VERSION = 3
_CHECKPOINT, _ROW = b"b", b"v"
_CACHE_BYTES = 128 * 2**20
_WRITE_BUFFER_BYTES = 16 * 2**20
_MIGRATION_STEP = 10_000


class _Row(msgspec.Struct, array_like=True, gc=False):
    verdict: tuple[Any, ...]
    """As `verdict.members` gives it."""
    rank: bytes
    """Orders the members of a cluster. No two rows have the same one."""


_pack_row = msgspec.msgpack.Encoder().encode
_unpack_row = msgspec.msgpack.Decoder(_Row).decode


class FeedCheckpoint(msgspec.Struct):
    topic_id: str | None = None
    offsets: dict[int, int] = {}
    """The next offset to read, by partition."""
    complete_at: float = 0.0
    """A time, in epoch seconds, before which the feed has no tombstone that is still needed."""
    leader_epochs: dict[int, int] = {}
    """By partition, the leader epoch of the last record read. Earlier releases stored none."""


def rank(verdict: Verdict, timestamp: int, tie_breaker: bytes) -> bytes:
    """Orders a cluster by its events' timestamps, as every replica does. Originals win ties."""
    return (
        max(timestamp, 0).to_bytes(8, "big") + bytes([verdict.status != "original"]) + tie_breaker
    )


class FeedStore:
    """Locked until it is closed. Ids are UTF-8."""

    def __init__(self, state: Path, feed: str) -> None:
        # A folder of its own, so that nothing takes it for an index. Its label has the version;
        # "feed format" is only what earlier releases recorded.
        self._path = state / "feed"
        with ExitStack() as opened:
            folder = Folder(self._path, {"feed": feed, "feed format": 1}, FORMAT_VERSION)
            opened.callback(folder.release)
            self._database = Database(
                folder.path / DATABASE,
                cache_bytes=_CACHE_BYTES,
                write_buffer_bytes=_WRITE_BUFFER_BYTES,
                random_keys=True,
            )
            opened.callback(self._database.close)
            folder.raise_format(FORMAT_VERSION)
            self._migrate_format_1()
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
        return [verdict_from(row.verdict) if row else None for row in self._rows(ids)]

    def members(self, cluster: str, start: bytes, count: int) -> tuple[list[Member], None]:
        """The cluster's first `count` members from rank `start` on. It needs no second step."""
        prefix = _member_key(cluster, b"")
        page = self._database.scan(DEFAULT, prefix + start, prefix + b"\xff", count)
        rows = zip(page, self._rows(id for _, id in page), strict=True)
        return [
            Member(row.rank, id, verdict_from(row.verdict)) for (_, id), row in rows if row
        ], None

    def disk_bytes(self) -> int:
        return folder_bytes(self._path)

    def write(
        self, verdicts: Mapping[bytes, Verdict | None], ranks: Mapping[bytes, bytes] = {}
    ) -> None:
        """Stores the verdicts together with the checkpoint. None removes a document."""
        checkpoint = _CHECKPOINT, msgspec.json.encode(self.checkpoint)
        self._database.write(DEFAULT, [*self._changes(verdicts, ranks), checkpoint])

    def erase(self) -> None:
        self._database.delete_range(DEFAULT, b"\0", b"\xff")
        self.checkpoint = FeedCheckpoint()

    def _rows(self, ids: Iterable[bytes]) -> list[_Row | None]:
        rows = self._database.get(DEFAULT, [_ROW + id for id in ids])
        return [None if row is None else _unpack_row(row) for row in rows]

    def _changes(
        self, verdicts: Mapping[bytes, Verdict | None], ranks: Mapping[bytes, bytes]
    ) -> list[Change]:
        """An id that stays in its cluster keeps its rank. One without a rank comes first."""
        changes: list[Change] = []
        for (id, verdict), old in zip(verdicts.items(), self._rows(verdicts), strict=True):
            row = None
            if verdict and old and old.verdict[CLUSTER_AT] == verdict.cluster:
                row = _Row(members(verdict), old.rank)
            else:
                if old and old.verdict[CLUSTER_AT]:
                    changes.append((_member_key(old.verdict[CLUSTER_AT], old.rank), None))
                if verdict:
                    place = ranks.get(id) or rank(verdict, 0, xxh3_128_digest(id))
                    row = _Row(members(verdict), place)
                    if verdict.cluster:
                        changes.append((_member_key(verdict.cluster, place), id))
            changes.append((_ROW + id, _pack_row(row) if row else None))
        return changes

    def _migrate_format_1(self) -> None:
        """Each step is atomic, so it resumes after a kill."""
        first = b"d"
        while page := self._database.scan(DEFAULT, first, b"e", _MIGRATION_STEP):
            verdicts = {key[1:]: verdict_from(msgspec.msgpack.decode(row)) for key, row in page}
            changes = self._changes(verdicts, {})
            self._database.write(DEFAULT, [*changes, *((key, None) for key, _ in page)])
            first = page[-1][0]


def _member_key(cluster: str, rank: bytes) -> bytes:
    return b"c%b\xff%b" % (cluster.encode(), rank)  # UTF-8 never has 0xff, and no rank starts so
