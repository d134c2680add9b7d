"""The choices of how a text is read, beyond the defaults."""

from collections.abc import Iterable
from dataclasses import dataclass

from stream_dedup.errors import SettingsError

Names = str | Iterable[str]
"""One name, or several."""

UNITS = ("word", "char")
FOLDS = ("accents", "links", "entities", "numbers", "mentions", "quotes")
GUARDS = ("figures", "each-field", "heading")  # in the order of their bytes in a sketch
CONTENT_GUARDS = ("facts", "words")  # the second includes the first
REQUIREMENTS = (*CONTENT_GUARDS, *GUARDS, "page-heading")


@dataclass(frozen=True, init=False)
class TextOptions:
    """See Sketcher for the meaning of each. Raises SettingsError."""

    unit: str
    symbols: bool
    fold: tuple[str, ...]

    def __init__(self, unit: str = "word", symbols: bool = False, fold: Names = ()) -> None:
        if unit not in UNITS:
            raise SettingsError(f"unit must be one of {', '.join(UNITS)}, not {unit!r}")
        if not isinstance(symbols, bool):
            raise SettingsError(f"symbols must be True or False, not {symbols!r}")
        vars(self).update(unit=unit, symbols=symbols, fold=chosen("fold", fold, FOLDS))

    def describe(self) -> dict[str, str]:
        """Only what is not the default, so that a new option changes no stored description."""
        values = {
            "unit": "" if self.unit == "word" else self.unit,
            "symbols": "on" if self.symbols else "",
            "fold": ",".join(self.fold),
        }
        return {name: value for name, value in values.items() if value}


def chosen(option: str, given: Names, choices: tuple[str, ...]) -> tuple[str, ...]:
    """The names in the order of `choices`: order and repeats make no other setting."""
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    for name in names:
        if name not in choices:
            raise SettingsError(f"{option} must be any of {', '.join(choices)}, not {name!r}")
    return tuple(choice for choice in choices if choice in names)


def required(require: Iterable[str] | None) -> tuple[str, ...]:
    """The guards of a filter: those that it names, or the default for None."""
    return ("facts",) if require is None else tuple(require)


def content_guard(require: Iterable[str] | None) -> str | None:
    """Which guard a filter applies to what a text says."""
    return max({*required(require)} & {*CONTENT_GUARDS}, default=None)


PLAIN = TextOptions()
