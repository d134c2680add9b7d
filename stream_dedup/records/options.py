"""The options of the commands: those of the filter, and how to read and write records."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

from stream_dedup.declared import flag_key, option, positive
from stream_dedup.dedup.options import FilterOptions
from stream_dedup.errors import SettingsError
from stream_dedup.recorded import Recorded, Remembered
from stream_dedup.records.times import check_time_format
from stream_dedup.units import parse_size

if TYPE_CHECKING:
    from stream_dedup.pages.reader import PageReader
    from stream_dedup.sketch.sketcher import Sketcher

Mode = Literal["tag", "filter", "feed"]

KAFKA_KEY = "kafka:key"
KAFKA_TIMESTAMP = "kafka:timestamp"
KAFKA_HEADER = "kafka:header."
KAFKA_FIELD = re.compile(r"kafka:(timestamp|key|key\..+|header\..+)", re.DOTALL)
KAFKA_FIELD_NAMES = "kafka:key, kafka:key.PATH, kafka:header.NAME or kafka:timestamp"


@dataclass(frozen=True)
class Options(FilterOptions):
    """One attribute per flag, as the user gave it. Raises SettingsError."""

    mode: Mode = option(
        "tag",
        "tag: every record, with its verdict. filter: all but the duplicates, untouched. "
        "feed: the verdicts alone.",
    )
    text_field: tuple[str, ...] = option(
        (),
        "The field with the text. May repeat, with weights such as title^3.  [default: text]",
        metavar="PATH[^WEIGHT]",
    )
    html_field: str | None = option(
        None,
        "The field with a web page's HTML. It is compared together with any --text-field.",
        metavar="PATH",
    )
    features_field: str | None = option(
        None, "Compare this {feature: weight} object.", metavar="PATH"
    )
    id_field: str = option("id", "The field that names a record in verdicts.", metavar="PATH")
    url_field: str | None = option(
        None,
        "The document's address, whose host is its site for the heading guard.  "
        "[default: the id, if that is an address]",
        metavar="PATH",
    )
    time_field: str | None = option(
        None, "The event time that the window is measured in.", metavar="PATH"
    )
    time_format: str | None = option(
        None,
        "How --time-field is written: a strptime pattern such as %d/%m/%Y, or days, spreadsheet, "
        "seconds or milliseconds.  [default: detected]",
        metavar="FORMAT",
        check=check_time_format,
    )
    scope_field: str | None = option(
        None,
        "Compare only documents that agree in this field, such as a site or a tenant.",
        metavar="PATH",
    )
    rank_field: str | None = option(
        None,
        "A number. A copy with a higher one than its original's passes, and replaces it. "
        "`none` ends a remembered one.",
        metavar="PATH",
    )
    debezium: bool = option(
        False,
        "The records are Debezium's change events. Field paths start at the row, and the id is "
        "the key's value. Implies --upsert.",
    )
    max_record_size: str = option(
        "16MB", "A larger record is rejected.", metavar="SIZE", check=parse_size
    )
    max_depth: int = option(
        512, "JSON or HTML that nests deeper is rejected.", metavar="N", check=positive
    )

    adopted = FilterOptions.adopted - {"text-field", "debezium"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rank_field == "none":
            object.__setattr__(self, "rank_field", None)
        if self.debezium:
            object.__setattr__(self, "upsert", True)
        if self.upsert and self.mode == "filter":
            raise SettingsError(
                f"--mode filter cannot go with {'--debezium' if self.debezium else '--upsert'}: a "
                "dropped copy would be lost once its original is deleted or rewritten. Use --mode "
                "tag (in a worker, with --headers-only), and keep one row of each cluster"
            )
        if self.features_field and (self.text_field or self.html_field):
            raise SettingsError("--features-field cannot go with --text-field or --html-field")
        if self.features_field and (self.idf or self.weights != "count"):
            raise SettingsError(
                "--weights and --idf apply to text, and --features-field has weights already"
            )
        if self.features_field and (names := self.text.describe()):
            raise SettingsError(f"--{min(names)} is for text; --features-field has none")
        if self.features_field and self.guards:
            raise SettingsError(
                f"--require {self.guards[0]} is for text; --features-field has none"
            )
        if self.html_field and not self.text_field and "each-field" in self.guards:
            raise SettingsError("--require each-field is for several --text-field, not a web page")
        if self.time_format and not self.time_field:
            raise SettingsError("--time-format needs --time-field")
        for path in self.field_paths:
            if not path:
                raise SettingsError("a field's name cannot be empty")
            if path.startswith("kafka:") and not KAFKA_FIELD.fullmatch(path):
                raise SettingsError(f"{path!r} is unknown: use {KAFKA_FIELD_NAMES}")

    @staticmethod
    def spelled(name: str) -> str:
        return f"--{flag_key(name)}"

    @property
    def max_record_bytes(self) -> int:
        return parse_size(self.max_record_size, "--max-record-size")

    @property
    def content_fields(self) -> list[tuple[str, float]]:
        """The fields that make the document, each with its weight."""
        last = self.html_field or self.features_field
        texts = [_split_weight(field) for field in self.text_field]
        return [*texts, (last, 1.0)] if last else texts or [("text", 1.0)]

    @cached_property
    def page_reader(self) -> "PageReader":
        # Imported late: numpy would slow down --help.
        from stream_dedup.pages.reader import PageReader

        return PageReader(self.html_select, self.html_ignore, self.max_depth, self.page_method)

    @property
    def field_paths(self) -> list[str]:
        """Every field that is read from a record."""
        others = self.id_field, self.time_field, self.scope_field, self.url_field, self.rank_field
        return [path for path, _ in self.content_fields] + [p for p in others if p is not None]

    def columns_among(self, names: Sequence[str]) -> list[str]:
        """Those of a table's columns that the fields are, or are inside."""
        wanted = {path if path in names else path.partition(".")[0] for path in self.field_paths}
        return [name for name in names if name in wanted]

    def continuing(self, remembered: Remembered | None, *, read_only: bool = False) -> Self:
        if remembered is None and self.debezium:  # a table's rows do not expire
            return self.defaulting(window="forever")
        return super().continuing(remembered, read_only=read_only)

    def recorded(self, sketcher: "Sketcher") -> Recorded:
        """One plain field may change its name between runs, so it is not recorded."""
        settings = dict(super().recorded(sketcher))
        if self.debezium:  # with other ids, a row would be a duplicate of itself
            settings["debezium"] = "set"
        # These guards know a field by its place, so with them the order matters.
        is_ordered = self.html_field or {"each-field", "heading"} & {*self.guards}
        fields = self.content_fields if is_ordered else sorted(self.content_fields)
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
