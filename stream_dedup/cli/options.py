"""The flags that several commands share, and how any may come from the environment or a file."""

import difflib
import functools
import json
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, get_args, get_origin

import click
from click.core import ParameterSource

from stream_dedup.declared import Declaration, declarations
from stream_dedup.dedup.options import PRESETS
from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options

Callback = Callable[..., Any]
Decorator = Callable[[Callback], Callback]

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_PATH = click.Path(path_type=Path)
_NONE = "none"  # undoes what the environment, a config file, a preset or a state would set
_choice = functools.partial(click.Choice, case_sensitive=False)


def flag(declaration: str, help: str, **settings: Any) -> Decorator:
    """A command's own option, declared as in its help: "--state DIR", or a switch's name alone."""
    name, _, metavar = declaration.partition(" ")
    settings |= {"metavar": metavar} if metavar else {"is_flag": True}
    return click.option(name, help=help, show_default="default" in settings, **settings)


def count_flag(name: str, help: str, lowest: int = 1, **settings: Any) -> Decorator:
    return flag(f"{name} N", help, type=click.IntRange(lowest), **settings)


def choice_flag(name: str, choices: str, help: str, default: str | None) -> Decorator:
    kind = _choice(choices.split())
    return click.option(name, type=kind, default=default, show_default=True, help=help)


def together(*flags: Decorator) -> Decorator:
    return lambda callback: functools.reduce(lambda done, add: add(done), flags[::-1], callback)


def _names(_: click.Context, flag: click.Parameter, names: tuple[str, ...]) -> object:
    if not names:
        return SHARED[flag.name or ""].default
    if _NONE in names and len(set(names)) > 1:
        raise click.BadParameter(f"{_NONE} cannot be combined with another value")
    return tuple(sorted(set(names) - {_NONE}))


def _share(spelling: str) -> float | None:
    return None if spelling == _NONE else click.FLOAT(spelling)


def _shared_flag(name: str, declared: Declaration) -> Decorator:
    spelled, kind = Options.spelled(name), declared.type
    repeats = any(get_origin(each) is tuple for each in (kind, *get_args(kind)))
    parsing: dict[str, Any] = {"multiple": repeats}
    if kind is bool:
        parsing["is_flag"] = True
        spelled += f"/--no-{spelled[2:]}" if declared.negatable else ""
    elif declared.choices and declared.negatable:
        parsing |= {"type": _choice([*declared.choices, _NONE]), "callback": _names}
    elif declared.choices:
        parsing["type"] = _choice(declared.choices)
    elif float in get_args(kind) and declared.negatable:
        parsing["type"] = _share
    elif Path in get_args(kind):
        parsing["type"] = FILE
    return click.option(
        spelled,
        default=declared.default,
        show_default=bool(declared.default),
        metavar=declared.metavar,
        help=declared.help,
        **parsing,
    )


_preset_flag = click.option(
    "--preset",
    type=_choice([*PRESETS, _NONE]),
    help="A bundle of the options below, for one kind of text. Other options override it.",
)
SHARED = declarations(Options)


def shared_options(*, without: Collection[str] = (), upsert: bool = False) -> Decorator:
    """Gives a command the shared flags, and passes them to it as `options: Options`.

    `without` names attributes of Options that make no sense for the command. Only a command
    that can delete takes `upsert` and `debezium`.
    """
    left_out = {*without, *(() if upsert else ("upsert", "debezium"))}
    names = [name for name in SHARED if name not in left_out]

    def decorate(callback: Callback) -> Callback:
        @functools.wraps(callback)
        def with_options(*arguments: Any, **values: Any) -> Any:
            source_of = click.get_current_context().get_parameter_source
            parsed = {name: values.pop(name) for name in names}
            given = {k: v for k, v in parsed.items() if source_of(k) is not ParameterSource.DEFAULT}
            preset = {k: v for k, v in PRESETS.get(values.pop("preset"), {}).items() if k in names}
            return callback(*arguments, options=Options.given(**preset | given), **values)

        for name in reversed(names):
            _shared_flag(name, SHARED[name])(with_options)
        return _preset_flag(with_options)

    return decorate


def is_typed(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def refuse_typed(names: Collection[str], problem: str) -> None:
    """Only on the command line, since other commands share the environment and a config file."""
    for name in names:
        if is_typed(name) and click.get_current_context().params[name] != ():
            spelled = "INPUT" if name == "paths" else Options.spelled(name)
            raise SettingsError(f"{spelled} {problem}")


state_option = functools.partial(flag, "--state DIR", required=True, type=_PATH)
cluster_options = together(
    flag("--broker HOST:PORT", "A Kafka broker, or several with commas."),
    flag("--kafka-config FILE", "A client.properties file, as for TLS or SASL.", type=FILE),
)
service_options = together(
    cluster_options,
    choice_flag("--log-format", "plain json", "The form of the log, on standard error.", "plain"),
    choice_flag("--log-level", "debug info warning", "debug adds the client's warnings.", "info"),
)
value_options = together(
    choice_flag(
        "--value-format",
        "json text html registry",
        "text, html: the whole value is the document. "
        "registry: Avro, Protobuf or JSON Schema, in Confluent's framing.",
        "json",
    ),
    flag("--schema-registry URL", "For --value-format registry. Its login is in --kafka-config."),
)


def _by_key(command: click.Command) -> dict[str, click.Option]:
    """A command's options under their config keys, which are their flags without the dashes."""
    return {
        max(option.opts, key=len).lstrip("-"): option
        for option in command.params
        if isinstance(option, click.Option) and option.expose_value
    }


def make_configurable(
    command: click.Command, commands: Collection[str], load_command: Callable[[str], click.Command]
) -> None:
    """One file may serve several `commands`, so a key of any of them is no error."""
    if any(option.name == "config" for option in command.params):
        return
    options = _by_key(command)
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
                elif is_own or not any(key in _by_key(load_command(each)) for each in commands):
                    close = difflib.get_close_matches(key.lower(), options, n=1)
                    advice = f"did you mean {close[0]!r}?" if close else "see --help"
                    raise SettingsError(f"{path}: unknown key {spelled!r}; {advice}")
        context.default_map = defaults

    help = "A TOML file of options. Each may also be STREAM_DEDUP_<NAME> in the environment."
    first = {"is_eager": True, "expose_value": False, "envvar": "STREAM_DEDUP_CONFIG"}
    flag("--config FILE", help, type=FILE, callback=load, **first)(command)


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
