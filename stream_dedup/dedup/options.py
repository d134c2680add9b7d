"""The options of the filter itself, which the library and the commands share."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from stream_dedup.declared import between, declarations, flag_key, option
from stream_dedup.dedup.rule import LOWEST_SHARE, LOWEST_THRESHOLD, Rule
from stream_dedup.errors import SettingsError
from stream_dedup.features.text_options import (
    FOLDS,
    GUARDS,
    REQUIREMENTS,
    UNITS,
    TextOptions,
    content_guard,
    required,
)
from stream_dedup.pages import PAGE_METHOD
from stream_dedup.recorded import Recorded, Remembered
from stream_dedup.units import format_window, parse_size, parse_window

if TYPE_CHECKING:
    from stream_dedup.features.idf import IdfTable
    from stream_dedup.sketch.sketcher import Sketcher

_ONLY_IN_SKETCHER = (
    *("seed", "scales", "tau", "alpha"),
    *("redundancy", "reduction", "block", "typical_weight"),
)

# Bundles of options for common kinds of text. docs/reference/presets.md explains each.
# They are frozen: a state records what its preset stood for, and would refuse a changed one.
PRESETS: Mapping[str, Mapping[str, Any]] = {
    "news": {
        "threshold": 0.8,
        "contained": 0.9,
        "shingle": 3,
        "fold": ("entities",),
        "require": ("figures",),
    },
    "records": {
        "threshold": 0.5,
        "shingle": 4,
        "unit": "char",
        "fold": ("accents", "entities"),
        "require": ("figures",),
    },
    "ocr": {
        "threshold": 0.25,
        "shingle": 6,
        "unit": "char",
        "fold": ("accents",),
        "require": ("page-heading",),
    },
    "code": {
        "threshold": 0.8,
        "shingle": 5,
        "symbols": True,
        "require": ("page-heading",),
    },
    "posts": {
        "threshold": 0.7,
        "shingle": 3,
        "fold": ("accents", "entities", "links"),
        "require": ("figures",),
    },
    "listings": {
        "threshold": 0.9,
        "shingle": 3,
        "fold": ("entities",),
        "require": ("heading",),
    },
    "logs": {
        "threshold": 0.9,
        "shingle": 3,
        "fold": ("links", "numbers"),
        "require": ("page-heading",),
    },
}


@dataclass(frozen=True)
class FilterOptions:
    """One attribute per option, as the user gave it. Raises SettingsError."""

    threshold: float = option(
        Rule.threshold,
        "The similarity, from 0.25 to 1, at which a document is a duplicate.",
        metavar="NUMBER",
        check=between(LOWEST_THRESHOLD, 1),
    )
    window: str | timedelta = option(
        "7d",
        "How long an original is remembered: 90s, 15m, 12h, 7d or forever. Like the other "
        "options of the rule and the sketch, it is remembered by a state or a pipeline.",
        metavar="DURATION",
        check=lambda window, _: parse_window(window),
    )
    renew: bool = option(False, "A match restarts its original's window.", negatable=True)
    upsert: bool = option(
        False,
        "Records with the same id are versions of one document. A record without text deletes it.",
        negatable=True,
    )
    contained: float | None = option(
        None,
        "A document is also a duplicate if this share of it (0.5 to 1, or none) is in an original.",
        metavar="SHARE",
        check=between(LOWEST_SHARE, 1),
        negatable=True,
    )
    memory: str | int = option(
        "1GB", "The index's memory budget.", metavar="SIZE", check=parse_size
    )
    shingle: int = option(3, "Words or characters per feature.", metavar="N", sketcher=True)
    unit: str = option("word", "What --shingle counts.", choices=UNITS, sketcher=True)
    symbols: bool = option(
        False,
        "Operators, brackets, currency signs, decimal points and superscripts count.",
        sketcher=True,
        negatable=True,
    )
    fold: tuple[str, ...] = option(
        (),
        "accents: ignore optional marks and variant letters. links: ignore URLs. "
        "entities: decode HTML entities. numbers: all words with a digit are the same word. "
        "mentions: ignore @name. quotes: ignore lines that start with >. May repeat.",
        choices=FOLDS,
        sketcher=True,
        negatable=True,
    )
    require: tuple[str, ...] | None = option(
        None,
        "Guards that keep a similar document. Naming any replaces the default. "
        "facts (the default): it has other numbers or names, a negation, another passage, or a "
        "long addition. words: also if any word is replaced. "
        "figures: no match if each text has a number that the other lacks. "
        "each-field: every --text-field must reach the threshold by itself. "
        "heading: the titles must agree. page-heading: only those of web pages, which is implied "
        "unless this is none. "
        "May repeat.",
        choices=REQUIREMENTS,
        sketcher=True,
        negatable=True,
    )
    html_select: str | None = option(
        None,
        "Compare only these elements of a web page, if it has any.",
        metavar="CSS",
        sketcher=True,
    )
    html_ignore: str | None = option(
        None, "Never compare these elements of a web page.", metavar="CSS", sketcher=True
    )
    weights: Literal["count", "binary", "log"] = option(
        "count", "How a feature's count becomes its weight.", sketcher=True
    )
    idf: Path | None = option(
        None,
        "A table from `stream-dedup idf`, which makes common features count for little.",
        sketcher=True,
    )
    samples: int = option(
        256,
        "Samples per comparison. More are slower but more accurate.",
        metavar="N",
        sketcher=True,
    )
    bits: int = option(8, "Bits kept of each sample.", metavar="N", sketcher=True)

    # These are not options.
    unset: frozenset[str] = field(default=frozenset(), compare=False)
    """Those of the options above that the user did not give."""
    inherited: Recorded | None = field(default=None, hash=False)
    """The settings of the state or pipeline that is being continued."""
    rank_field: str | None = None
    """An option of the commands that read records. Others only keep it for those."""

    # The library is given documents, so it cannot know which fields of a record they came from.
    adopted: ClassVar[frozenset[str]] = frozenset({"text-field", "debezium", "page-method"})
    """The recorded settings that are taken from an existing state, and not compared."""

    def __post_init__(self) -> None:
        for name, declared in declarations(self).items():
            value = getattr(self, name)
            if declared.check and not (value is None and declared.default is None):
                declared.check(value, self.spelled(name))

    @classmethod
    def given(cls, **values: Any) -> Self:
        """Options of which `continuing` may fill in the rest."""
        remembered = {*declarations(FilterOptions), "rank_field"}
        return cls(**values, unset=frozenset(remembered - values.keys()))

    @staticmethod
    def spelled(name: str) -> str:
        """An option's name in a message."""
        return name

    @property
    def rule(self) -> Rule:
        window, guard = parse_window(self.window), content_guard(self.require)
        return Rule(self.threshold, window, self.renew, self.upsert, self.contained, guard)

    @property
    def guards(self) -> tuple[str, ...]:
        """Those that are sketch settings, and so cannot change for a state."""
        return tuple(name for name in self.require or () if name in GUARDS)

    @property
    def text(self) -> TextOptions:
        return TextOptions(self.unit, self.symbols, self.fold)

    @property
    def memory_bytes(self) -> int:
        return parse_size(self.memory, self.spelled("memory"))

    @property
    def page_method(self) -> int:
        return PAGE_METHOD if self.inherited is None else int(self.inherited.get("page-method", 1))

    def remembered_rule(self) -> dict[str, Any]:
        """The options that may change between runs, in one spelling for each meaning."""
        require = {*required(self.require)}
        return {
            "threshold": float(self.threshold),
            "window": format_window(self.rule.window_ms),
            "renew": bool(self.renew),
            "upsert": bool(self.upsert),
            "contained": self.contained and float(self.contained),
            "require": sorted(require - {"page-heading"} or require),
            **({"rank_field": self.rank_field} if self.rank_field else {}),
        }

    def defaulting(self, **values: Any) -> Self:
        """With these values for the options that the user did not give."""
        return replace(self, **{name: values[name] for name in self.unset & values.keys()})

    def continuing(self, remembered: Remembered | None, *, read_only: bool = False) -> Self:
        """With what a state or a pipeline remembers for the options that the user did not give."""
        if remembered is None:
            return self
        values: dict[str, Any] = {
            name: remembered.settings[flag_key(name)]
            for name, declared in declarations(self).items()
            if declared.sketcher and flag_key(name) in remembered.settings
        }
        for name in values.keys() & {"fold", "require"}:
            values[name] = values[name].split(",")
        values |= {"symbols": "symbols" in values, "idf": remembered.idf, **remembered.rule}
        if read_only:  # it expires nothing, stores no versions, and replaces no original
            values |= {"window": "forever", "upsert": False, "rank_field": None}
        values = {k: tuple(sorted(v)) if isinstance(v, list) else v for k, v in values.items()}
        return replace(self, inherited=remembered.settings).defaulting(**values)

    def sketcher(self, idf: "IdfTable | None" = None) -> "Sketcher":
        """`idf` is the option's table, if that has been read already."""
        # Imported late: numpy and the kernel would slow down --help.
        from stream_dedup.sketch.sketcher import Sketcher

        names = [name for name, declared in declarations(self).items() if declared.sketcher]
        values = {name: getattr(self, name) for name in names}
        values |= {k: v for k, v in (self.inherited or {}).items() if k in _ONLY_IN_SKETCHER}
        values["idf"] = self.idf if idf is None else idf
        return Sketcher(**values)._for_filter(self.page_method)

    def recorded(self, sketcher: "Sketcher") -> Recorded:
        """The settings that a state or a pipeline stores, and that its users must agree on."""
        settings: dict[str, Any] = sketcher.describe()
        if self.page_method > 1:
            settings["page-method"] = self.page_method
        return settings


def with_preset(name: str | None, **given: object) -> dict[str, Any]:
    """The preset's options, if one is named, overridden by those given that are not None."""
    if name is not None and name not in list(PRESETS):
        raise SettingsError(f"preset must be one of {', '.join(PRESETS)}, not {name!r}")
    overrides = {option: value for option, value in given.items() if value is not None}
    return {**PRESETS[name], **overrides} if name else overrides
