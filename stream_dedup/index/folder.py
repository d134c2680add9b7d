"""A state folder: its lock, its label, and creating it in a way that survives a kill."""

import fcntl
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec

from stream_dedup.errors import StateError, StateInUseError, StateMismatchError
from stream_dedup.index.database import Database
from stream_dedup.index.failures import damaged, explained

FORMAT_VERSION = 1
LABEL = "stream-dedup-index.json"
DATABASE = "rocksdb"
_NEW_LABEL = f"{LABEL}.new"
_NEW_DATABASE = f"{DATABASE}.new"

Recorded = Mapping[str, str | int | float]


class Label(msgspec.Struct):
    """What a folder says about itself outside RocksDB.

    `commits` is a floor: RocksDB opens a truncated log or manifest as an earlier state
    without complaint, and only a count kept elsewhere shows it.
    """

    format: int
    settings: dict[str, str | int | float]
    commits: int = 0


class _AnyFormat(msgspec.Struct):
    format: int


class Folder:
    """A state folder, locked until `release`, and created if it is new."""

    def __init__(self, path: Path, settings: Recorded) -> None:
        self.path = path
        self.database = path / DATABASE
        with explained(path):
            if path.exists() and not path.is_dir():
                raise StateError(f"state {path} is a file; name a folder instead")
            path.mkdir(parents=True, exist_ok=True)
            self._descriptor = _lock(path)
            try:
                if not self.database.exists():
                    self._create(settings)
                self.label = read_label(path)
                _check_settings(path, self.label.settings, settings)
            except BaseException:
                self.release()
                raise

    def _create(self, settings: Recorded) -> None:
        unfinished = self.path / _NEW_DATABASE
        if (self.path / LABEL).exists() and not unfinished.exists():
            raise damaged(self.path, f"its {DATABASE} folder is missing")
        (self.path / LABEL).unlink(missing_ok=True)
        shutil.rmtree(unfinished, ignore_errors=True)
        Database.create(unfinished)
        self.label = Label(FORMAT_VERSION, dict(settings))
        self.write_label()
        unfinished.rename(self.database)
        os.fsync(self._descriptor)

    def write_label(self) -> None:
        with explained(self.path):
            with (self.path / _NEW_LABEL).open("wb") as file:
                file.write(msgspec.json.format(msgspec.json.encode(self.label)) + b"\n")
                file.flush()
                os.fsync(file.fileno())
            (self.path / _NEW_LABEL).rename(self.path / LABEL)

    def release(self) -> None:
        _unlock(self._descriptor)


def read_label(path: Path) -> Label:
    try:
        text = (path / LABEL).read_bytes()
        version = msgspec.json.decode(text, type=_AnyFormat).format
        if version != FORMAT_VERSION:
            raise StateMismatchError(
                f"state {path} has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}; upgrade stream-dedup, or use another folder"
            )
        return msgspec.json.decode(text, type=Label)
    except FileNotFoundError:
        raise damaged(path, f"{LABEL} is missing") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise damaged(path, f"{LABEL} cannot be read: {error}") from None


def holds_state(path: Path) -> bool:
    return (path / LABEL).exists() or (path / DATABASE).exists()


def find_states(path: Path) -> list[Path]:
    """The folder itself if it holds an index, else those in it that do: a worker's shards."""
    with explained(path):
        return [path] if holds_state(path) else sorted(filter(holds_state, path.glob("shard-*")))


def folder_bytes(path: Path) -> int:
    total = 0
    for file in (path / DATABASE).iterdir():
        with suppress(FileNotFoundError):  # compacted away meanwhile
            total += file.stat().st_size
    return total


def erase_state(path: Path) -> None:
    """Removes a closed state, damaged or not. Other files in the folder stay."""
    if not path.is_dir():
        return
    with explained(path):
        descriptor = _lock(path)
        try:
            for name in (LABEL, _NEW_LABEL):
                (path / name).unlink(missing_ok=True)
            for name in (DATABASE, _NEW_DATABASE):
                if (path / name).exists():
                    shutil.rmtree(path / name)
        finally:
            _unlock(descriptor)


def _check_settings(path: Path, stored: Recorded, wanted: Recorded) -> None:
    differences = [
        f"{name} is {stored.get(name, 'unset')} there and {wanted.get(name, 'unset')} here"
        for name in {**stored, **wanted}
        if stored.get(name) != wanted.get(name)
    ]
    if differences:
        raise StateMismatchError(
            f"state {path} was built with other settings: {', '.join(differences)}; "
            f"use the settings it was built with, or another folder"
        )


def _lock(path: Path) -> int:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise StateInUseError(
            f"state {path} is in use; stop whatever has it open, or use another folder"
        ) from None
    return descriptor


def _unlock(descriptor: int) -> None:
    # Closing alone would leave the lock with any child forked since.
    fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)
