"""Failures of a run over files."""

from stream_dedup.errors import StreamDedupError


class InputError(StreamDedupError):
    """An input cannot be read on, or holds a bad record that there is no place for."""


class UnreadableError(InputError):
    """Raised where the bytes' origin is not known. A caller puts the name before the message."""


class OutputError(StreamDedupError):
    """An output cannot be written."""
