from collections.abc import Sequence
from typing import Any

_Headers = Sequence[tuple[str, bytes | None]]

class Record:
    """`timestamp` is None if it has none, as from very old producers. `size` is its `record_size`.

    If it could not be decoded as it was written, `fault` says why.
    """

    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: _Headers
    size: int
    fault: str | None

def new_record(
    offset: int,
    timestamp: int | None,
    key: bytes | None,
    value: bytes | None,
    headers: _Headers,
    fault: str | None = None,
) -> Record: ...
def record_size(key: bytes | None, value: bytes | None, headers: _Headers) -> int:
    """A bound on the uncompressed size of a batch that holds only this record."""

def decode_records(
    content: bytes,
    count: int,
    first_offset: int,
    first_timestamp: int,
    share_timestamp: bool,
    start: int,
) -> list[Record]:
    """Returns the records from offset `start` on. Raises ValueError if they are corrupt."""

class Encoder:
    """Encodes records as they come, in runs of at most `most_bytes` or of one record."""

    def __init__(self, most_bytes: int, now: int) -> None: ...
    def add(self, record: tuple[int | None, bytes | None, bytes | None, _Headers, Any]) -> None: ...
    def finish(self) -> list[tuple[bytes, list[Any], tuple[int, int], int]]:
        """Each run's bytes, tags, first and greatest timestamps, and first `record_size`."""
