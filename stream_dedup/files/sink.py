"""A place to write to: a file that appears only when complete, or a stream."""

import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any, Self

import xxhash

from stream_dedup.errors import OutputError, SettingsError
from stream_dedup.files.blocks import codec_for_name, is_ready
from stream_dedup.files.sources import Source
from stream_dedup.locks import lock
from stream_dedup.records.options import Options

STDOUT = "-"


def descriptor_named(path: str) -> int | None:
    """Such a path is written through: opening it again would truncate what a shell appends to."""
    if numbered := re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,6})", path):
        return int(numbered[1])
    return {STDOUT: 1, "/dev/stdout": 1, "/dev/stderr": 2}.get(path)


def is_replaceable(path: str) -> bool:
    """False for a stream, a device or a named pipe."""
    return descriptor_named(path) is None and (Path(path).is_file() or not Path(path).exists())


class Sink:
    """Unbuffered, and compressed if the name says so.

    With `is_atomic`, a file is written beside its path, and moved there by `finish`. What a
    killed process leaves there is taken over by the next.
    """

    def __init__(self, path: str, *, is_atomic: bool) -> None:
        self.name = "stdout" if path == STDOUT else path
        self._codec = codec_for_name(path)
        self._compressor: Any = None
        self._is_empty = True
        self._partial: Path | None = None
        with write_errors(self.name):
            if (descriptor := descriptor_named(path)) is not None:
                self._file = FileIO(descriptor, "w", closefd=False)
            elif is_atomic and is_replaceable(path):
                self._target = Path(os.path.realpath(path))
                self._open_partial()
            else:
                self._file = FileIO(path, "w")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def is_terminal(self) -> bool:
        return self._file.isatty()

    def close(self) -> None:
        if self._partial:
            self._partial.unlink(missing_ok=True)
        self._file.close()

    def write(self, data: bytes, *, unfinished: bool = False) -> None:
        """Each write is a whole member of a compressed file, unless it is `unfinished`."""
        if self._codec:
            self._compressor = self._compressor or self._codec.compressor()
            data = self._compressor.compress(data)
            if not unfinished:
                data, self._compressor = data + self._compressor.flush(), None
        self._is_empty = False
        rest = memoryview(data)
        with write_errors(self.name):
            while rest:
                written = self._file.write(rest)
                if written is None:  # some parents hand down a pipe that does not block
                    is_ready(self._file, wait=True, to_write=True)
                rest = rest[written:]

    def finish(self, *, sync: bool) -> None:
        if self._is_empty:
            self.write(b"")  # an empty file is not a valid compressed one
        with write_errors(self.name):
            if sync and stat.S_ISREG(os.fstat(self._file.fileno()).st_mode):
                os.fsync(self._file)
            if self._partial:
                self._partial.replace(self._target)
                self._partial = None
                if sync:
                    sync_path(self._target.parent)

    def _open_partial(self) -> None:
        partial = self._target.with_name(partial_name(self._target))
        if (descriptor := lock(partial, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW)) is None:
            raise OutputError(f"{self.name}: another run is writing it; wait for that one to end")
        self._file = FileIO(descriptor, "w")
        self._partial = partial
        self._file.truncate(0)
        if self._target.exists():
            partial.chmod(stat.S_IMODE(self._target.stat().st_mode) | stat.S_IWUSR)


def refuse_overlap(
    outputs: Iterable[tuple[str, str | None]], options: Options, sources: Iterable[Source]
) -> None:
    """Takes paths with their flags. None may be another, or be read, even through a link."""
    taken = {_file(source.status): f"the input {source.name}" for source in sources}
    if options.idf:
        taken[_identity(str(options.idf))] = "the --idf table"
    for flag, path in outputs:
        if path == "":
            raise SettingsError(f"{flag} needs a file name")
        if path is None or (identity := _identity(path)) is None:
            continue
        if identity in taken:
            raise SettingsError(f"{flag} {path} is also {taken[identity]}; write to another file")
        taken[identity] = flag


def _identity(path: str) -> object:
    descriptor = descriptor_named(path)
    with suppress(OSError):
        return _file(Path(path).stat() if descriptor is None else os.fstat(descriptor))
    if descriptor is not None:  # the next file to be opened, perhaps the state's, would get it
        raise SettingsError(f"cannot write to file descriptor {descriptor}, which is closed")
    return os.path.realpath(path)


def _file(status: os.stat_result) -> object:
    """None for a terminal, a pipe or /dev/null, which may well be named twice."""
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def partial_name(target: Path) -> str:
    """The digest keeps apart long names that begin alike."""
    return f".{target.name[:60]}.{xxhash.xxh32_hexdigest(os.fsencode(target.name))}.partial"


@contextmanager
def write_errors(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(f"cannot write {name}: {error.strerror}") from None


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
