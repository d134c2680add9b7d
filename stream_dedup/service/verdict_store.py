"""The latest verdict for each id, and the members of each cluster, in RocksDB.

Format 2, in the default column family:

    b                           the owner's checkpoint
    v + id                      a Row, as MessagePack
    c + cluster + 0xff + rank   the id of a member of the cluster

Format 1 had `d + id` with only the verdict. kafka/feed/store.py migrates it.
Every write holds the checkpoint, so the two agree after any crash.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self, TypeGuard

import msgspec

from stream_dedup.dedup.verdict import Verdict, verdict_from
from stream_dedup.errors import DiskFullError
from stream_dedup.index.database import DEFAULT, Change, Database
from stream_dedup.index.folder import DATABASE, Folder, folder_bytes
from stream_dedup.recorded import Recorded

FORMAT_VERSION = 3
CHECKPOINT, ROW = b"b", b"v"
_CLUSTER = 3  # its position among a verdict's members
_CACHE_BYTES = 128 * 2**20
_WRITE_BUFFER_BYTES = 16 * 2**20


class Row(msgspec.Struct, array_like=True, gc=False):
    verdict: tuple[Any, ...]
    """As `verdict.members` gives it."""
    rank: bytes
    """Orders the members of a cluster. No two rows have the same one."""
    seen: int = 0
    """The index's clock when the id was last judged. A feed has no clock."""


pack_row = msgspec.msgpack.Encoder().encode
unpack_row = msgspec.msgpack.Decoder(Row).decode


class VerdictStore:
    """Locked until it is closed. Ids are UTF-8. One thread may write while others read.

    Subclasses fill it, from a feed or from an index.
    """

    cutoff: int | None = None
    """Rows that were last seen at or before this have expired, and are never returned."""

    def __init__(self, path: Path, settings: Recorded, cache_bytes: int = _CACHE_BYTES) -> None:
        self._path = path
        with ExitStack() as opened:
            folder = Folder(path, settings, FORMAT_VERSION)
            opened.callback(folder.release)
            self._database = Database(
                folder.path / DATABASE,
                cache_bytes=cache_bytes,
                write_buffer_bytes=min(_WRITE_BUFFER_BYTES, cache_bytes // 2),
                random_keys=True,
            )
            opened.callback(self._database.close)
            folder.raise_format(FORMAT_VERSION)
            self._recover(self._database.get(DEFAULT, [CHECKPOINT])[0])
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(DiskFullError):  # all that was written is in RocksDB's log
            self._opened.close()

    def verdicts(self, ids: Sequence[bytes]) -> list[Verdict | None]:
        """None for an unknown id."""
        return [
            verdict_from(row.verdict) if self._is_live(row) else None for row in self._rows(ids)
        ]

    def members(self, cluster: str, start: bytes, count: int) -> list[tuple[bytes, bytes, Verdict]]:
        """The rank, id and verdict of the cluster's first `count` members from rank `start` on."""
        prefix = _member_key(cluster, b"")
        first, end = prefix + start, prefix[:-1] + b"\xff\xff"
        found: list[tuple[bytes, bytes, Verdict]] = []
        while len(found) < count and (page := self._database.scan(DEFAULT, first, end, count)):
            for (key, id), row in zip(page, self._rows([id for _, id in page]), strict=True):
                # The id may have moved between the two reads.
                if self._is_live(row) and _member_key(row.verdict[_CLUSTER] or "", row.rank) == key:
                    found.append((row.rank, id, verdict_from(row.verdict)))
            first = page[-1][0] + b"\0"
        return found[:count]

    def disk_bytes(self) -> int:
        return folder_bytes(self._path)

    def _recover(self, checkpoint: bytes | None) -> None:
        """Called once on opening, with the stored checkpoint."""
        raise NotImplementedError

    def _rows(self, ids: Iterable[bytes]) -> list[Row | None]:
        rows = self._database.get(DEFAULT, [ROW + id for id in ids])
        return [None if row is None else unpack_row(row) for row in rows]

    def _is_live(self, row: Row | None) -> TypeGuard[Row]:
        return row is not None and (self.cutoff is None or row.seen > self.cutoff)

    def _changes(self, rows: Mapping[bytes, Row | None]) -> list[Change]:
        """The writes that store these rows. None removes an id.

        An id that stays in its cluster keeps its rank.
        """
        changes: list[Change] = []
        for (id, row), old in zip(rows.items(), self._rows(rows), strict=True):
            cluster = row.verdict[_CLUSTER] if row else None
            if row and self._is_live(old) and old.verdict[_CLUSTER] == cluster:
                row.rank = old.rank
            else:
                if old and old.verdict[_CLUSTER]:
                    changes.append((_member_key(old.verdict[_CLUSTER], old.rank), None))
                if row and cluster:
                    changes.append((_member_key(cluster, row.rank), id))
            changes.append((ROW + id, pack_row(row) if row else None))
        return changes


def _member_key(cluster: str, rank: bytes) -> bytes:
    return b"c%b\xff%b" % (cluster.encode(), rank)  # UTF-8 never has 0xff, and no rank starts so
