"""Failures that a user can act on. The command line prints them without a traceback."""

import shlex
import sys


class StreamDedupError(Exception):
    """Base of every error this package raises on purpose."""


class SettingsError(StreamDedupError, ValueError):
    """An option's value, or a combination of options, cannot work."""


class DocumentError(StreamDedupError, ValueError):
    """A document cannot be judged. `position` is its place in the batch, where there is one."""

    def __init__(self, cause: str, position: int | None = None) -> None:
        super().__init__(cause if position is None else f"document {position}: {cause}")
        self.cause = cause
        self.position = position


class StateError(StreamDedupError):
    """A state folder cannot be used."""


class StateInUseError(StateError):
    """Another process, or another object in this one, has the folder open."""


class StateMismatchError(StateError):
    """The folder was built with other settings or in another format."""


class StateDamagedError(StateError):
    """Part of the folder is missing or corrupt."""


class DiskFullError(StateError):
    """There is no room to write. What was committed is intact."""


def missing_extra(extra: str, needed_by: str) -> SettingsError:
    # The `pip` on the path may belong to another environment.
    command = shlex.join([sys.executable, "-m", "pip", "install", f".[{extra}]"])
    return SettingsError(f"{needed_by} needs the {extra} extra; in a clone, run: {command}")


class InputError(StreamDedupError):
    """An input cannot be read on, or holds a bad record that there is no place for."""


class UnreadableError(InputError):
    """Raised where the bytes' origin is not known. A caller puts the name before the message."""


class OutputError(StreamDedupError):
    """An output cannot be written."""


def printable(text: str) -> str:
    """Users' text for a message, with invisible characters spelled out, as in \\x1b."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
