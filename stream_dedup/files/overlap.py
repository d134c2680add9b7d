"""Refuses to write over what is being read."""

import os
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from stream_dedup.errors import SettingsError
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.sink import descriptor_named

Outputs = Mapping[str, str | list[str] | None]
"""Paths, under their flags."""


def refuse_overlap(inputs: Inputs, outputs: Outputs) -> None:
    """Links and redirections are seen through."""
    taken = {_file(source.status): f"the input {source.name}" for source in inputs.sources}
    _refuse(taken, {"the --idf table": inputs.options.idf}, outputs)


def refuse_overlap_with(read: Mapping[str, Path | None], outputs: Outputs) -> None:
    """For a command without input files. `read` has the files that it reads, by description."""
    _refuse({}, read, outputs)


def _refuse(taken: dict[object, str], read: Mapping[str, Path | None], outputs: Outputs) -> None:
    taken |= {_identity(str(path)): name for name, path in read.items() if path}
    listed = {
        flag: paths if isinstance(paths, list) else [paths] for flag, paths in outputs.items()
    }
    for flag, path in ((flag, path) for flag, paths in listed.items() for path in paths):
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
