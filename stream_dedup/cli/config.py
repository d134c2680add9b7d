"""Lets every option of a command come from the environment or from a TOML file."""

import difflib
import json
import tomllib
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import click

from stream_dedup.cli.options import FILE
from stream_dedup.errors import SettingsError


def options_by_key(command: click.Command) -> dict[str, click.Option]:
    """A command's options under their config keys, which are their flags without the dashes."""
    return {
        max(option.opts, key=len).lstrip("-"): option
        for option in command.params
        if isinstance(option, click.Option) and option.expose_value
    }


def make_configurable(
    command: click.Command, commands: Collection[str], all_keys: Callable[[], Iterable[str]]
) -> None:
    """`all_keys` gives the keys of every command, since one file may serve several."""
    if any(option.name == "config" for option in command.params):
        return
    options = options_by_key(command)
    for key, option in options.items():
        option.envvar = "STREAM_DEDUP_" + key.upper().replace("-", "_")

    def load(context: click.Context, _: click.Parameter, path: Path | None) -> None:
        if path is None:
            return
        table = _read(path)
        sections = {name: table.pop(name) for name in commands if isinstance(table.get(name), dict)}
        defaults = {}
        for entries, is_own in (table, False), (sections.get(context.info_name or "", {}), True):
            for spelled, value in entries.items():
                key = spelled.replace("_", "-")
                if key in options:
                    defaults[str(options[key].name)] = _as_typed(path, key, value, options[key])
                elif is_own or key not in all_keys():
                    close = difflib.get_close_matches(key.lower(), options, n=1)
                    advice = f"did you mean {close[0]!r}?" if close else "see --help"
                    raise SettingsError(f"{path}: unknown key {spelled!r}; {advice}")
        context.default_map = defaults

    command.params.append(
        click.Option(
            ["--config"],
            type=FILE,
            envvar="STREAM_DEDUP_CONFIG",
            is_eager=True,
            expose_value=False,
            callback=load,
            help="A TOML file of options. Each may also be STREAM_DEDUP_<NAME> in the environment.",
        )
    )


def _read(path: Path) -> dict[str, Any]:
    content = path.read_bytes()
    try:
        return tomllib.loads(content.decode(json.detect_encoding(content)))
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{path} is not TOML in UTF-8: {error}") from None


def _as_typed(path: Path, key: str, value: object, option: click.Option) -> str | list[str]:
    """The value as on a command line, so that `shingle = 2.5` is refused and not rounded."""
    values = value if isinstance(value, list) and option.multiple else [value]
    if not all(isinstance(item, str | int | float) for item in values):
        raise SettingsError(f"{path}: {key} must be one string, number or boolean")
    return list(map(str, values)) if option.multiple else str(value)
