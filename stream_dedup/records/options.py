"""The options that `run` and `worker` share, checked once."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from stream_dedup.dedup.rule import Rule
from stream_dedup.errors import SettingsError
from stream_dedup.features.text_options import TextOptions
from stream_dedup.units import parse_size, parse_window

if TYPE_CHECKING:
    from stream_dedup.sketch.sketcher import Sketcher

Mode = Literal["tag", "filter", "feed"]
Weights = Literal["count", "binary", "log"]

KAFKA_KEY = "kafka:key"
KAFKA_TIMESTAMP = "kafka:timestamp"


@dataclass(frozen=True)
class Options:
    """One attribute per flag, spelled as the user gave it. Raises SettingsError."""

    mode: Mode = "tag"
    threshold: float = 0.8
    window: str = "7d"
    renew: bool = False
    upsert: bool = False
    contained: float | None = None
    memory: str = "1GB"
    text_field: tuple[str, ...] = ()
    html_field: str | None = None
    features_field: str | None = None
    id_field: str = "id"
    time_field: str | None = None
    scope_field: str | None = None
    shingle: int = 3
    unit: str = "word"
    symbols: bool = False
    fold: tuple[str, ...] = ()
    require: tuple[str, ...] = ()
    weights: Weights = "count"
    idf: Path | None = None
    samples: int = 256
    bits: int = 8
    max_record_size: str = "16MB"
    max_depth: int = 512

    def __post_init__(self) -> None:
        _ = self.rule, self.memory_bytes, self.text, self.max_record_bytes  # each checks itself
        if sum(map(bool, (self.text_field, self.html_field, self.features_field))) > 1:
            raise SettingsError("give only one of --text-field, --html-field and --features-field")
        if self.features_field and (self.idf or self.weights != "count"):
            raise SettingsError("--weights and --idf weigh text; --features-field brings its own")
        if self.features_field and (names := self.text.describe()):
            raise SettingsError(f"--{min(names)} is for text; --features-field has none")
        if self.features_field and self.require:
            raise SettingsError("--require is for text; --features-field has none")
        if self.html_field and "each-field" in self.require:
            raise SettingsError("--require each-field is for several --text-field, not a web page")
        if self.max_depth < 1:
            raise SettingsError(f"--max-depth must be 1 or more, not {self.max_depth}")
        for path in self.field_paths:
            if not path:
                raise SettingsError("a field's name cannot be empty")
            if path.startswith("kafka:") and path not in (KAFKA_KEY, KAFKA_TIMESTAMP):
                raise SettingsError(f"{path!r} is unknown: use {KAFKA_KEY} or {KAFKA_TIMESTAMP}")

    @property
    def rule(self) -> Rule:
        return Rule(
            self.threshold, parse_window(self.window), self.renew, self.upsert, self.contained
        )

    @property
    def text(self) -> TextOptions:
        return TextOptions(self.unit, self.symbols, self.fold)

    @property
    def memory_bytes(self) -> int:
        return parse_size(self.memory, "--memory")

    @property
    def max_record_bytes(self) -> int:
        return parse_size(self.max_record_size, "--max-record-size")

    @property
    def content_fields(self) -> list[tuple[str, float]]:
        """The fields that make the document, each with its weight."""
        if path := self.html_field or self.features_field:
            return [(path, 1.0)]
        return [_split_weight(field) for field in self.text_field or ("text",)]

    @property
    def field_paths(self) -> list[str]:
        """Every field that is read from a record."""
        others = self.id_field, self.time_field, self.scope_field
        return [path for path, _ in self.content_fields] + [p for p in others if p is not None]

    def sketcher(self) -> "Sketcher":
        # Imported late: numpy and the kernel would slow down --help.
        from stream_dedup.sketch.sketcher import Sketcher

        return Sketcher(
            self.samples,
            self.bits,
            shingle=self.shingle,
            unit=self.unit,
            symbols=self.symbols,
            fold=self.fold,
            require=self.require,
            weights=self.weights,
            idf=self.idf,
        )

    def recorded(self, sketcher: "Sketcher") -> dict[str, str | int | float]:
        """What a state must agree on. One plain field may change its name between runs."""
        settings = dict(sketcher.describe())
        # The guard pairs fields by their place, so with it their order matters.
        fields = (
            self.content_fields if "each-field" in self.require else sorted(self.content_fields)
        )
        if [weight for _, weight in fields] != [1.0]:
            settings["text-field"] = " ".join(f"{path}^{weight!r}" for path, weight in fields)
        return settings


def _split_weight(field: str) -> tuple[str, float]:
    path, caret, number = field.rpartition("^")
    if not caret:
        return field, 1.0
    try:
        weight = float(number)
    except ValueError:
        weight = math.nan
    if not 1e-6 <= weight <= 1e6:
        raise SettingsError(
            f"--text-field {field!r}: the weight must be from 0.000001 to 1000000, as in title^3"
        )
    return path, weight
