"""The flags that several commands share."""

import functools
from collections.abc import Callable, Collection
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import click
from click.core import ParameterSource

from stream_dedup.dedup.presets import PRESETS
from stream_dedup.features.text_options import FOLDS, GUARDS, UNITS
from stream_dedup.records.options import Mode, Options, Weights

Callback = Callable[..., Any]

_NONE = "none"  # undoes what the environment, a config file or a preset would set


def _names(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> tuple[str, ...]:
    if _NONE in names and len(set(names)) > 1:
        raise click.BadParameter(f"{_NONE} cannot be combined with another value")
    return tuple(sorted(set(names) - {_NONE}))


def _share(spelling: str) -> float | None:
    return None if spelling == _NONE else click.FLOAT(spelling)


# Defaults are those of Options.
_FLAGS: dict[str, dict[str, Any]] = {
    "mode": {
        "type": click.Choice(get_args(Mode)),
        "help": "tag: every record, with its verdict. filter: all but the duplicates, untouched. "
        "feed: the verdicts alone.",
    },
    "threshold": {
        "metavar": "NUMBER",
        "help": "The similarity, from 0.25 to 1, at which a document is a duplicate.",
    },
    "window": {
        "metavar": "DURATION",
        "help": "How long an original is remembered: 90s, 15m, 12h, 7d or forever.",
    },
    "renew": {"is_flag": True, "help": "A match restarts its original's window."},
    "upsert": {
        "is_flag": True,
        "help": "Records are versions of the document with their id. One without text deletes it.",
    },
    "contained": {
        "metavar": "SHARE",
        "type": _share,
        "help": "Also a duplicate if this share of it, from 0.5 to 1, lies inside an original. "
        "Or none.",
    },
    "memory": {"metavar": "SIZE", "help": "The index's memory budget."},
    "text_field": {
        "metavar": "PATH[^WEIGHT]",
        "multiple": True,
        "help": "The field with the text. May repeat, with weights such as title^3.  "
        "[default: text]",
    },
    "html_field": {"metavar": "PATH", "help": "Compare the main content of this field's HTML."},
    "features_field": {"metavar": "PATH", "help": "Compare this {feature: weight} object."},
    "id_field": {"metavar": "PATH", "help": "The field that names a record in verdicts."},
    "time_field": {"metavar": "PATH", "help": "The event time that the window is measured in."},
    "scope_field": {
        "metavar": "PATH",
        "help": "Compare only documents that agree in this field, such as a site or a tenant.",
    },
    "shingle": {"metavar": "N", "help": "Words or characters per feature."},
    "unit": {"type": click.Choice(UNITS), "help": "What --shingle counts."},
    "symbols": {
        "help": "Operators, brackets, currency signs, decimal points and superscripts count.",
    },
    "fold": {
        "type": click.Choice([*FOLDS, _NONE]),
        "multiple": True,
        "callback": _names,
        "help": "accents: ignore optional marks and variant letters. links: ignore URLs. "
        "entities: decode &amp; and its like. May repeat.",
    },
    "require": {
        "type": click.Choice([*GUARDS, _NONE]),
        "multiple": True,
        "callback": _names,
        "help": "figures: no match if each text has a number that the other lacks. "
        "each-field: every --text-field must reach the threshold by itself. May repeat.",
    },
    "weights": {
        "type": click.Choice(get_args(Weights)),
        "help": "How a feature's count becomes its weight.",
    },
    "idf": {
        "type": click.Path(exists=True, dir_okay=False, path_type=Path),
        "help": "A table from `stream-dedup idf`, which makes common features count for little.",
    },
    "samples": {"metavar": "N", "help": "Samples per comparison. More are slower and more exact."},
    "bits": {"metavar": "N", "help": "Bits kept of each sample."},
    "max_record_size": {"metavar": "SIZE", "help": "A larger record is rejected."},
    "max_depth": {"metavar": "N", "help": "JSON or HTML that nests deeper is rejected."},
}
_preset_flag = click.option(
    "--preset",
    type=click.Choice([*PRESETS, _NONE]),
    help="A bundle of the options below, for one kind of text. An option that is given beats it.",
)
SHARED = tuple(field.name for field in fields(Options))


def shared_options(
    *, without: Collection[str] = (), upsert: bool = False
) -> Callable[[Callback], Callback]:
    """Gives a command the shared flags, and passes them to it as `options: Options`.

    `without` names attributes of Options that make no sense for the command. Only a command
    that can delete takes `upsert`.
    """
    names = [name for name in SHARED if name not in without and (upsert or name != "upsert")]

    def decorate(callback: Callback) -> Callback:
        @functools.wraps(callback)
        def with_options(*arguments: Any, **values: Any) -> Any:
            source_of = click.get_current_context().get_parameter_source
            chosen = {name: values.pop(name) for name in names}
            for name, value in PRESETS.get(values.pop("preset"), {}).items():
                if source_of(name) is ParameterSource.DEFAULT:  # None if the command lacks it
                    chosen[name] = value
            return callback(*arguments, options=Options(**chosen), **values)

        for name in reversed(names):
            flag, default = "--" + name.replace("_", "-"), getattr(Options, name)
            if name == "symbols":
                flag += "/--no-symbols"
            click.option(flag, default=default, show_default=bool(default), **_FLAGS[name])(
                with_options
            )
        return _preset_flag(with_options)

    return decorate
