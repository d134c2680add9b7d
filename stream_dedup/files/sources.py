"""The files, folders and streams that a command was given."""

import os
import stat
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path

import xxhash

from stream_dedup.files.blocks import BLOCK_BYTES, Blocks, is_ready
from stream_dedup.files.errors import InputError
from stream_dedup.files.folders import list_folder, partition_values, refuse_table

STDIN = "-"


@dataclass
class Source:
    path: str
    status: os.stat_result
    format: str | None = None  # set for a document found in a folder
    folder: str | None = None  # the argument under which it was found
    partition: dict[str, str | None] = field(default_factory=dict)  # from folders like lang=en
    digest: int | None = field(default=None, init=False)  # of the content, once it is all read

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


def file_digest(path: Path) -> int | None:
    """None if there is no such file."""
    if not path.is_file():
        return None
    source = Source(str(path.absolute()), path.stat())
    for _ in source.blocks():
        pass
    return source.digest


def _read_ready(file: FileIO) -> bytes:
    """Waits for the first bytes only. A pipe gives few at a time, and small batches are slow."""
    is_ready(file, wait=True)
    block = bytearray()
    while len(block) < BLOCK_BYTES and (more := file.read(BLOCK_BYTES - len(block))):
        block += more
        if not is_ready(file, wait=False):
            break
    return bytes(block)


def find_sources(
    paths: Sequence[str], format: str, fields: Collection[str], warn: Callable[[str], None]
) -> list[Source]:
    """No path means standard input. A folder stands for its documents or shards, sorted by path.

    `fields` are those that the options name.
    """
    sources = []
    for path in paths or [STDIN]:
        try:
            status = os.fstat(0) if path == STDIN else Path(path).stat()
            if stat.S_ISDIR(status.st_mode):
                listed = list_folder(Path(path), format, warn).items()
                sources += [Source(str(file), file.stat(), kind, path) for file, kind in listed]
            else:
                sources.append(Source(path, status))
        except OSError as error:
            raise InputError(f"{error.filename or path}: {error.strerror}") from None
    named = (
        Path(each.path) for each in sources if each.path.endswith(".parquet") and not each.folder
    )
    for parent in dict.fromkeys(path.parent for path in named):
        refuse_table(parent)
    _find_partitions(sources, fields)
    return sources


def _find_partitions(sources: list[Source], fields: Collection[str]) -> None:
    """A value in an argument's own path counts only if it is asked for, or tells inputs apart."""
    outer = [partition_values(Path(each.folder or Path(each.path).parent)) for each in sources]
    names = {name for values in outer for name in values}
    wanted = {
        name for name in names if name in fields or len({each.get(name) for each in outer}) > 1
    }
    for source, values in zip(sources, outer, strict=True):
        source.partition = {name: value for name, value in values.items() if name in wanted}
        if source.folder:
            source.partition |= partition_values(
                Path(source.path).parent.relative_to(source.folder)
            )
    # With the same fields, all inputs still fit one output.
    absent = {name: None for source in sources for name in source.partition}
    for source in sources:
        source.partition = absent | source.partition
