"""Turns the failures of RocksDB and the file system into errors that say what to do."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stream_dedup.errors import DiskFullError, StateDamagedError, StateError

# rocksdict raises plain Exception, so its text is all there is to go by.
_NO_ROOM = ("No space left", "Disk quota exceeded", "File too large")
_DAMAGE = ("Corruption", "No such file", "NotFound", "does not exist", "not found")


def damaged(folder: Path, cause: str) -> StateDamagedError:
    return StateDamagedError(
        f"state {folder} is damaged: {cause}; restore it from a copy, or remove it to start afresh"
    )


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if type(error) is not Exception and not isinstance(error, OSError):
            raise
        cause = str(error)
        if any(sign in cause for sign in _NO_ROOM):
            raise DiskFullError(
                f"no room to write to state {folder}: {cause}; free some space and start again"
            ) from None
        if type(error) is Exception and any(sign in cause for sign in _DAMAGE):
            raise damaged(folder, cause) from None
        raise StateError(f"state {folder} cannot be used: {cause}") from None
