"""A state folder: its lock, its label, and private copies of it for those who only read."""

import os
import shutil
import tempfile
import time
import weakref
from collections.abc import Collection
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, SupportsBytes

import msgspec

from stream_dedup.errors import StateError, StateInUseError, StateMismatchError
from stream_dedup.index.database import Database, damaged, explained
from stream_dedup.locks import lock, unlock
from stream_dedup.recorded import Recorded, differences

LABEL = "stream-dedup-index.json"
DATABASE = "rocksdb"
IDF = "stream-dedup-idf.bin"
_NEW_LABEL = f"{LABEL}.new"
_NEW_DATABASE = f"{DATABASE}.new"
_SNAPSHOT_ATTEMPTS = 20


class Label(msgspec.Struct):
    """What a folder says about itself outside RocksDB.

    RocksDB must hold at least `commits` commits. Those were synced. It opens a damaged log as an
    earlier state without complaint, and only a count kept elsewhere shows that.
    """

    format: int
    settings: dict[str, str | int | float]
    commits: int = 0
    rule: dict[str, Any] = {}
    """See Remembered. Releases up to 0.3.0 stored none."""


class _AnyFormat(msgspec.Struct):
    format: int


class Folder:
    """A state folder, locked until `close`, and created in format `version` if it is new.

    Without a path it is temporary, and `close` removes it.
    """

    _lock: int | None

    def __init__(
        self, path: Path | None, settings: Recorded, version: int, adopted: Collection[str] = ()
    ) -> None:
        self._hold()
        self._is_temporary = path is None
        # Absolute, since the program may change its working directory.
        self.path = path = self._temporary_folder() if path is None else path.absolute()
        try:
            with explained(path):
                if path.exists() and not path.is_dir():
                    raise StateError(f"state {path} is a file; name a folder instead")
                path.mkdir(parents=True, exist_ok=True)
                self._lock = _lock(path)
                self._held.callback(unlock, self._lock)
                if not (path / DATABASE).exists():
                    self._create(Label(version, dict(settings)))
                self.label = read_label(path, version)
                _check_settings(path, self.label.settings, settings, adopted)
        except BaseException:
            self.close()
            raise

    def _hold(self) -> None:
        self.is_inherited = False
        """Whether this process is a fork of the one that opened the folder."""
        self._lock = None
        self._held = ExitStack()
        self._finalizer = weakref.finalize(self, self._held.close)
        _FOLDERS.add(self)

    @property
    def is_held(self) -> bool:
        return self._finalizer.alive

    def close(self) -> None:
        """It also happens when the last reference to the folder goes."""
        self._finalizer()

    def _temporary_folder(self) -> Path:
        path = Path(tempfile.mkdtemp(prefix="stream-dedup-")).absolute()
        self._held.callback(shutil.rmtree, path, ignore_errors=True)
        return path

    def _create(self, label: Label) -> None:
        """In an order that a kill cannot spoil: the folder counts once its database is renamed."""
        unfinished = self.path / _NEW_DATABASE
        if (self.path / LABEL).exists() and not unfinished.exists():
            raise damaged(self.path, f"its {DATABASE} folder is missing")
        for name in LABEL, IDF:
            (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(unfinished, ignore_errors=True)
        Database.create(unfinished)
        self.label = label
        self.write_label()
        unfinished.rename(self.path / DATABASE)
        self._sync()

    def open_database(self, cache_bytes: int, write_buffer_bytes: int) -> Database:
        return Database(
            self.path / DATABASE,
            cache_bytes=cache_bytes,
            write_buffer_bytes=write_buffer_bytes,
            logged=not self._is_temporary,
        )

    def raise_format(self, version: int) -> None:
        """From here on, a release that reads only earlier formats refuses the folder."""
        if self.label.format < version:
            self.label.format = version
            self.write_label()
            self._sync()

    def keep_rule(self, rule: dict[str, Any]) -> None:
        self.label.rule = rule
        self.write_label()
        self._sync()

    def keep_idf(self, table: SupportsBytes) -> None:
        if not (self.path / IDF).exists():
            self._write_file(IDF, bytes(table))

    def write_label(self) -> None:
        self._write_file(LABEL, msgspec.json.format(msgspec.json.encode(self.label)) + b"\n")

    def _write_file(self, name: str, content: bytes) -> None:
        with explained(self.path):
            with (unfinished := self.path / f"{name}.new").open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            unfinished.rename(self.path / name)

    def _sync(self) -> None:
        if self._lock is not None:
            with explained(self.path):
                os.fsync(self._lock)

    def _leave_to_parent(self) -> None:
        self.is_inherited = True
        # Closed and not unlocked, since parent and child share the one lock.
        if self._finalizer.detach() and self._lock is not None:
            os.close(self._lock)


class Snapshot(Folder):
    """A state as of its last commit. It takes no lock, and writes nothing into the state.

    Opening a database always writes, even read-only. So what is opened is a temporary copy, in
    which the tables are links: they are nearly all of its size, and RocksDB never changes one.
    """

    def __init__(
        self, path: Path, settings: Recorded | None, version: int, adopted: Collection[str] = ()
    ) -> None:
        self.path = path = path.absolute()
        with explained(path):
            require_state(path)
            self.label = read_label(path, version)
        if settings is not None:
            _check_settings(path, self.label.settings, settings, adopted)
        self._hold()

    def open_database(self, cache_bytes: int, write_buffer_bytes: int) -> Database:
        # The state's owner may be replacing files meanwhile.
        for _ in range(_SNAPSHOT_ATTEMPTS - 1):
            with suppress(StateError):
                return self._open_copy(cache_bytes, write_buffer_bytes)
            time.sleep(0.025)
        return self._open_copy(cache_bytes, write_buffer_bytes)

    def _open_copy(self, cache_bytes: int, write_buffer_bytes: int) -> Database:
        self._held.close()
        if not (self.path / DATABASE).is_dir():
            raise damaged(self.path, f"its {DATABASE} folder is missing")
        with explained(self.path):
            copy, files = self._temporary_folder(), self._files()
            for file in files:
                if file.suffix == ".sst":
                    (copy / file.name).symlink_to(file)
                elif file.suffix == ".log" or file.name.startswith(("CURRENT", "MANIFEST")):
                    shutil.copyfile(file, copy / file.name)
            if self._files() != files:
                raise StateError(f"state {self.path} changes too fast to be read; try again")
        return Database(
            copy, cache_bytes=cache_bytes, write_buffer_bytes=write_buffer_bytes, copy_of=self.path
        )

    def _files(self) -> dict[Path, int]:
        """Oldest first. RocksDB's own manifest is given its size, which grows as files change."""
        files = sorted((self.path / DATABASE).iterdir())
        return {f: f.stat().st_size if f.name.startswith("MANIFEST") else 0 for f in files}

    def write_label(self) -> None:
        pass


_FOLDERS: weakref.WeakSet[Folder] = weakref.WeakSet()


def _leave_folders_to_parent() -> None:
    for folder in _FOLDERS:
        folder._leave_to_parent()


os.register_at_fork(after_in_child=_leave_folders_to_parent)


def read_label(path: Path, newest: int) -> Label:
    try:
        text = (path / LABEL).read_bytes()
        version = msgspec.json.decode(text, type=_AnyFormat).format
        if not 1 <= version <= newest:
            raise StateMismatchError(
                f"state {path} has format version {version}, and this release reads up to "
                f"version {newest}; upgrade stream-dedup, or use another folder"
            )
        return msgspec.json.decode(text, type=Label)
    except FileNotFoundError:
        raise damaged(path, f"{LABEL} is missing") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise damaged(path, f"{LABEL} cannot be read: {error}") from None


def holds_state(path: Path) -> bool:
    return (path / LABEL).exists() or (path / DATABASE).exists()


def require_state(path: Path) -> None:
    if not holds_state(path):
        cause = "holds no index" if path.is_dir() else "is not a folder"
        raise StateError(f"{path} {cause}; name the folder that was given as --state")


def find_states(path: Path) -> list[Path]:
    """The shards in the folder if it is a worker's, else the folder itself."""
    with explained(path):
        shards = [] if holds_state(path) else sorted(filter(holds_state, path.glob("shard-*")))
    return shards or [path]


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
    # Someone may be deleting the folder at the same time.
    with explained(path), suppress(FileNotFoundError):
        descriptor = _lock(path)
        try:
            for name in (LABEL, _NEW_LABEL, IDF):
                (path / name).unlink(missing_ok=True)
            for name in (DATABASE, _NEW_DATABASE):
                while (path / name).exists():
                    with suppress(FileNotFoundError):
                        shutil.rmtree(path / name)
        finally:
            unlock(descriptor)


def _check_settings(
    path: Path, stored: Recorded, wanted: Recorded, adopted: Collection[str]
) -> None:
    if found := differences(stored, wanted, adopted=adopted):
        raise StateMismatchError(
            f"state {path} was built with other settings: {found}; "
            f"use the settings it was built with, or another folder"
        )


def _lock(path: Path) -> int:
    if (descriptor := lock(path)) is None:
        path.stat()  # raises if it was deleted meanwhile, and so is not in use
        raise StateInUseError(
            f"state {path} is in use; stop whatever has it open, or use another folder"
        )
    return descriptor
