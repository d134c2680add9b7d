"""Declares an option once, as a field of a dataclass.

Its flag, environment variable and configuration key are derived from the field's name, and the way
they are parsed from its type. Nothing here may be slow to import, since `--help` needs it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, TypeVar, get_args, get_origin

from stream_dedup.errors import SettingsError

T = TypeVar("T")

Check = Callable[[Any, str], object]
"""Takes a value and the option's name as the user spells it. Raises SettingsError."""


@dataclass(frozen=True)
class Declaration:
    """See `option`."""

    type: Any
    default: Any
    help: str
    metavar: str | None
    choices: Sequence[str]
    check: Check | None
    sketcher: bool
    negatable: bool


def option(
    default: T,
    help: str,
    *,
    metavar: str | None = None,
    choices: Sequence[str] = (),
    check: Check | None = None,
    sketcher: bool = False,
    negatable: bool = False,
) -> T:
    """A dataclass field that is also a flag. A `bool` is a switch, and a `tuple` may repeat.

    Args:
        choices: the values that the flag accepts. A `Literal` type has its own.
        check: validates any value but None.
        sketcher: it is a keyword of `Sketcher`, which validates and records it.
        negatable: `--no-NAME` or the value `none` undoes what a preset, a file or a state has set.
    """
    declared = Declaration(None, default, help, metavar, choices, check, sketcher, negatable)
    return field(default=default, metadata={"option": declared})


def declarations(options: Any) -> dict[str, Declaration]:
    """The options of a dataclass or of an instance, by name."""
    found = {}
    for each in fields(options):
        if declared := each.metadata.get("option"):
            choices = get_args(each.type) if get_origin(each.type) is Literal else declared.choices
            found[each.name] = replace(declared, type=each.type, choices=choices)
    return found


def flag_key(name: str) -> str:
    """An option's name in a flag, in a configuration file and among the recorded settings."""
    return name.replace("_", "-")


def between(lowest: float, highest: float) -> Check:
    def check(value: object, name: str) -> None:
        if not (isinstance(value, int | float) and lowest <= value <= highest):
            raise SettingsError(
                f"{name} must be a number from {lowest} to {highest}, not {value!r}"
            )

    return check


def positive(value: int, name: str) -> None:
    if value < 1:
        raise SettingsError(f"{name} must be 1 or more, not {value}")
