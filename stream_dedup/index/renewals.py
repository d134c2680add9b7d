"""When each renewed original was last matched: one small row, overwritten.

Overwriting cannot be rolled back by ignoring it, so each uncommitted write also leaves an undo
record, which the commit deletes.
"""

from collections.abc import Sequence
from itertools import count

import msgspec

from stream_dedup.index.database import DEFAULT, Change, Database, number_key

_RENEWED = b"renewed"
_UNDO = b"undo"


class Renewals:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._undo_records = 0

    def get(self, numbers: Sequence[int], otherwise: Sequence[int]) -> list[int]:
        stored = self._database.get(DEFAULT, [number_key(_RENEWED, n) for n in numbers])
        return [
            time if value is None else int.from_bytes(value, "little", signed=True)
            for value, time in zip(stored, otherwise, strict=True)
        ]

    def set(self, times: dict[int, int]) -> None:
        keys = [number_key(_RENEWED, number) for number in times]
        undo = msgspec.msgpack.encode([*zip(keys, self._database.get(DEFAULT, keys), strict=True)])
        values = [time.to_bytes(8, "little", signed=True) for time in times.values()]
        self._database.write(
            DEFAULT,
            [(number_key(_UNDO, self._undo_records), undo), *zip(keys, values, strict=True)],
        )
        self._undo_records += 1

    def commit_changes(self) -> list[Change]:
        records, self._undo_records = self._undo_records, 0
        return [(number_key(_UNDO, record), None) for record in range(records)]

    def roll_back(self) -> None:
        """Undoes what an earlier process left uncommitted, newest first."""
        records = next(record for record in count() if self._undo_record(record) is None)
        for record in reversed(range(records)):
            undo = msgspec.msgpack.decode(self._undo_record(record) or b"", type=list[Change])
            self._database.write(DEFAULT, [*undo, (number_key(_UNDO, record), None)])

    def forget_before(self, number: int) -> None:
        self._database.delete_range(DEFAULT, _RENEWED, number_key(_RENEWED, number))

    def _undo_record(self, record: int) -> bytes | None:
        return self._database.get(DEFAULT, [number_key(_UNDO, record)])[0]
