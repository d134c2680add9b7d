"""The files, folders and streams that a command was given."""

import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from io import FileIO
from pathlib import Path

import xxhash

from stream_dedup.files.blocks import BLOCK_BYTES, Blocks, is_ready
from stream_dedup.files.compression import plain_suffix
from stream_dedup.files.errors import InputError
from stream_dedup.files.formats.detect import DOCUMENT_SUFFIXES, SHARD_SUFFIXES

STDIN = "-"

_NOTE = re.compile(r"(read_?me|licen[cs]e|copying|notice|citation|changelog)(\..*)?", re.I)
_DESCRIPTION = re.compile(r"(dataset_\w+|state|metadata|manifest|datapackage)\.json", re.I)


@dataclass
class Source:
    path: str
    status: os.stat_result
    format: str | None = None  # set for a document found in a folder
    folder: str | None = None  # the argument under which it was found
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

    @property
    def is_shard_in_folder(self) -> bool:
        return self.folder is not None and self.format is None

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


def find_sources(paths: Sequence[str], format: str, warn: Callable[[str], None]) -> list[Source]:
    """No path means standard input. A folder stands for its documents or shards, sorted by path."""
    sources = []
    for path in paths or [STDIN]:
        try:
            status = os.fstat(0) if path == STDIN else Path(path).stat()
            is_folder = stat.S_ISDIR(status.st_mode)
            sources += _folder_sources(path, format, warn) if is_folder else [Source(path, status)]
        except OSError as error:
            raise InputError(f"{error.filename or path}: {error.strerror}") from None
    return sources


def _folder_sources(folder: str, format: str, warn: Callable[[str], None]) -> list[Source]:
    """A folder is of documents or of shards, whichever it has more of. Notes do not count."""
    paths = list(_walk(Path(folder)))
    files = [path for path in paths if path.is_file()]
    documents = [path for path in files if plain_suffix(path.name) in DOCUMENT_SUFFIXES]
    data = [path for path in files if not _is_note(path.relative_to(folder))]
    shards = _shards(data, format)
    # Saved pages often have a .json each beside them.
    votes = sum(path.suffix.lower() != ".json" for path in shards)
    rivals = len(set(documents).intersection(data))
    if shards and (votes > rivals or not rivals or format != "auto"):
        sources = [Source(str(path), path.stat(), None, folder) for path in shards]
        skipped, kind = sorted(set(data) - set(shards)), "not shards"
    elif documents:
        formats = (DOCUMENT_SUFFIXES[plain_suffix(path.name)] for path in documents)
        pairs = zip(documents, formats, strict=True)
        sources = [Source(str(path), path.stat(), name, folder) for path, name in pairs]
        skipped, kind = sorted(set(paths) - set(documents)), "not .txt or .html"
    else:
        raise InputError(
            f"{folder}: no .txt or .html files here, and no JSON Lines, CSV, Parquet or WARC; "
            "name other files one by one, or give --format"
        )
    if skipped:
        warn(f"{folder}: skipped {len(skipped):,} {kind}, such as {skipped[0]}")
    return sources


def _shards(files: list[Path], format: str) -> list[Path]:
    """A plain .json beside shards of another kind is taken to describe them."""
    if format in ("lines", "text", "html"):
        return []
    shards = [path for path in files if plain_suffix(path.name) in SHARD_SUFFIXES]
    if format != "auto":
        kind = SHARD_SUFFIXES[f".{format}"]
        named = [path for path in shards if SHARD_SUFFIXES[plain_suffix(path.name)] == kind]
        shards = named or [path for path in files if not plain_suffix(path.name)]
    others = [path for path in shards if path.suffix.lower() != ".json"]
    return others if others and format != "json" else shards


def _is_note(path: Path) -> bool:
    """Whether a file is about the data: a README, say, or Spark's _SUCCESS and _temporary/."""
    is_data = plain_suffix(path.name) in SHARD_SUFFIXES
    if any(part.startswith("_") for part in (path.parent if is_data else path).parts):
        return True
    return bool((_DESCRIPTION if is_data else _NOTE).fullmatch(path.name))


def _walk(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if not path.name.startswith("."):
            yield from _walk(path) if path.is_dir() and not path.is_symlink() else [path]
