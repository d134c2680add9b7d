"""A worker's --state: one index per shard, and a label that says whose they are."""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

import msgspec

from stream_dedup.errors import StateError, StateInUseError, StateMismatchError
from stream_dedup.index.database import explained
from stream_dedup.index.folder import DATABASE, LABEL, erase_state, holds_state
from stream_dedup.kafka.worker.formats import FolderMetadata
from stream_dedup.locks import lock, unlock

log = logging.getLogger(__name__)

_METADATA_FILE = "worker.json"
_decode = msgspec.json.Decoder(FolderMetadata).decode


class StateFolder:
    """Locked while entered. All in it is a copy of the changelog, and can be rebuilt."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self._metadata = FolderMetadata(1, name, "")

    def __enter__(self) -> Self:
        path = self._path
        if path.exists() and not path.is_dir():
            raise StateError(f"state {path} is a file; name a folder instead")
        self._lock = self._create_and_lock()
        if holds_state(path):
            raise StateMismatchError(f"state {path} is not a worker's; use another folder")
        # Without a label nothing is lost: each shard's checkpoint names its pipeline too.
        with suppress(FileNotFoundError, msgspec.DecodeError, UnicodeError):
            metadata = _decode((path / _METADATA_FILE).read_bytes())
            if metadata.name != self._metadata.name:
                raise StateMismatchError(
                    f"state {path} belongs to pipeline {metadata.name}, not {self._metadata.name}; "
                    "use another folder"
                )
            self._metadata = metadata
        return self

    def __exit__(self, *_: object) -> None:
        unlock(self._lock)

    def shard(self, number: int) -> Path:
        return self._path / f"shard-{number}"

    def has_shard(self, number: int) -> bool:
        """Whether the files that every index has are there."""
        path = self.shard(number)
        return (path / LABEL).exists() and (path / DATABASE / "CURRENT").exists()

    def ensure_present(self) -> None:
        """Creates and locks the folder again if it was deleted while the worker ran."""
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._lock), self._path.stat()):
                return
        deleted, self._lock = self._lock, self._create_and_lock()
        unlock(deleted)
        self.save_positions()

    def adopt(self, pipeline: str) -> None:
        """Marks the folder as this pipeline's, and erases the shards of an earlier one."""
        if self._metadata.pipeline not in ("", pipeline):
            log.warning("state %s is from before the pipeline was reset; erasing it", self._path)
            with suppress(FileNotFoundError):
                for shard in self._path.glob("shard-*"):
                    erase_state(shard)
            self._metadata.positions.clear()
        self._metadata.pipeline, self._metadata.standbys = pipeline, []
        self._save()

    def positions(self) -> dict[int, int]:
        """How far into its changelog each shard in the folder has got."""
        known = self._metadata.positions
        return {number: at for number, at in known.items() if holds_state(self.shard(number))}

    def position(self, shard: int) -> int:
        return self._metadata.positions.get(shard, 0)

    def note_standbys(self, shards: Iterable[int]) -> None:
        self._metadata.standbys = sorted(shards)
        self.save_positions()

    def note_position(self, shard: int, position: int) -> None:
        self._metadata.positions[shard] = position

    def save_positions(self) -> None:
        with suppress(StateError):  # only hints; the index reports a failing disk
            self._save()

    def _create_and_lock(self) -> int:
        def attempt() -> int | None:
            self._path.mkdir(parents=True, exist_ok=True)
            return lock(self._path)

        with explained(self._path):
            with suppress(FileNotFoundError, FileExistsError):  # it was deleted between two steps
                if (descriptor := attempt()) is not None:
                    return descriptor
            descriptor = attempt()
        if descriptor is None:
            raise StateInUseError(
                f"state {self._path} is in use; give each worker a --state folder of its own"
            )
        return descriptor

    def _save(self) -> None:
        # If the folder has been deleted, `ensure_present` saves this again.
        with explained(self._path), suppress(FileNotFoundError):
            new = self._path / f"{_METADATA_FILE}.new"
            new.write_bytes(msgspec.json.encode(self._metadata) + b"\n")
            new.rename(self._path / _METADATA_FILE)


def standby_folders(path: Path) -> list[str]:
    """Names the shards in a worker's --state that were standbys at its latest assignment."""
    with suppress(OSError, msgspec.DecodeError, UnicodeError):
        metadata = _decode((path / _METADATA_FILE).read_bytes())
        return [f"shard-{number}" for number in metadata.standbys]
    return []


def is_of_a_worker(path: Path) -> bool:
    """Whether this is a worker's --state, or one of the shards in it."""
    is_shard = path.resolve().name.startswith("shard-")
    return (path / _METADATA_FILE).exists() or (
        is_shard and (path.resolve().parent / _METADATA_FILE).exists()
    )
