"""The files, folders and streams that a command was given."""

import os
import select
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path

import xxhash

from stream_dedup.files.blocks import BLOCK_BYTES, Blocks
from stream_dedup.files.compression import plain_suffix
from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.detect import DOCUMENT_SUFFIXES

STDIN = "-"


@dataclass
class Source:
    path: str
    status: os.stat_result
    format: str | None = None  # set for a file found in a folder
    digest: int = field(default=0, init=False)  # of the content, once it has all been read

    @property
    def name(self) -> str:
        """For ids and messages, so valid Unicode even if the path is not."""
        if self.path == STDIN:
            return "stdin"
        return os.fsencode(self.path).decode(errors="backslashreplace")

    @property
    def is_stream(self) -> bool:
        """Whether it cannot be read again."""
        return self.path == STDIN or not stat.S_ISREG(self.status.st_mode)

    def blocks(self) -> Blocks:
        content = xxhash.xxh3_128()
        try:
            # Unbuffered: a thread that waits in a buffered read holds a lock that exit needs.
            with FileIO(0, closefd=False) if self.path == STDIN else FileIO(self.path) as file:
                while block := _read_ready(file) if self.is_stream else file.read(BLOCK_BYTES):
                    content.update(block)
                    yield block
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}") from None
        self.digest = content.intdigest()


def _read_ready(file: FileIO) -> bytes:
    """Waits for the first bytes only. A pipe gives few at a time, and small batches are slow."""
    select.select([file], [], [])
    block = bytearray()
    while len(block) < BLOCK_BYTES and (more := file.read(BLOCK_BYTES - len(block))):
        block += more
        if not select.select([file], [], [], 0)[0]:
            break
    return bytes(block)


def find_sources(paths: Sequence[str], warn: Callable[[str], None]) -> list[Source]:
    """No path means standard input. A folder stands for its texts and pages, sorted by path."""
    sources = []
    for path in paths or [STDIN]:
        try:
            status = os.fstat(0) if path == STDIN else Path(path).stat()
            is_folder = stat.S_ISDIR(status.st_mode)
            sources += _folder_sources(path, warn) if is_folder else [Source(path, status)]
        except OSError as error:
            raise InputError(f"{error.filename or path}: {error.strerror}") from None
    return sources


def _folder_sources(folder: str, warn: Callable[[str], None]) -> list[Source]:
    sources, skipped = [], []
    for path in _walk(Path(folder)):
        kind = DOCUMENT_SUFFIXES.get(plain_suffix(path.name))
        if kind and path.is_file():
            sources.append(Source(str(path), path.stat(), kind))
        else:
            skipped.append(path)
    if not sources:
        raise InputError(f"{folder}: no .txt or .html files here; name other files one by one")
    if skipped:
        warn(f"{folder}: skipped {len(skipped):,} not .txt or .html, such as {skipped[0]}")
    return sources


def _walk(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if not path.name.startswith("."):
            yield from _walk(path) if path.is_dir() and not path.is_symlink() else [path]
