"""The settings that a state, a pipeline or a stored sketch was made with, and their comparison."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

Recorded = Mapping[str, str | int | float]
"""Settings by name. One that is unset is left out, so a new option changes no stored record."""


class Remembered(NamedTuple):
    """What a state or a pipeline knows of the options that it was last run with."""

    settings: Recorded
    """These are fixed."""
    rule: Mapping[str, Any]
    """These may change. They are values of options, by name."""
    idf: Path | None = None
    """Its copy of the table whose digest is among the settings."""


def differences(
    stored: Recorded, wanted: Recorded, *, adopted: Collection[str] = (), prefix: str = ""
) -> str:
    """Describes the settings that differ, or returns "" if none does.

    An `adopted` setting is not compared, because its stored value applies. `prefix` goes before
    each name.
    """
    return ", ".join(
        f"{prefix}{name} is {stored.get(name, 'unset')} there and {wanted.get(name, 'unset')} here"
        for name in {**stored, **wanted}
        if stored.get(name) != wanted.get(name) and name not in adopted
    )
