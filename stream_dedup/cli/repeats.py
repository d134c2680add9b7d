"""Warns of an option that takes one value and is given several. The last one counts."""

import copy
import logging
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import click

from stream_dedup.cli.reading import warn

log = logging.getLogger(__name__)

_SECRETS = {"token"}
_LOGIN_IN_URL = re.compile(r"[^/]*@")


def warning_of_repeats(command: click.Command, arguments: list[str]) -> click.Command:
    """The command, made to warn before it runs. Only by then is the log's format known."""
    warnings, callback = _repeats(command, arguments), command.callback
    if not (warnings and callback):
        return command

    def warn_and_run(**values: Any) -> Any:
        say: Callable[[str], None] = warn
        if "log_format" in values:
            from stream_dedup.kafka.logs import configure_logging

            configure_logging(values["log_format"], values["log_level"])
            say = log.warning
        for warning in warnings:
            say(warning)
        return callback(**values)

    command = copy.copy(command)
    command.callback = warn_and_run
    return command


def _repeats(command: click.Command, arguments: list[str]) -> list[str]:
    context = click.Context(command, resilient_parsing=True)  # errors are for the real parse
    last, _, appearances = command.make_parser(context).parse_args([*arguments])
    warnings = []
    for option, count in Counter(appearances).items():
        if (
            count > 1
            and isinstance(option, click.Option)
            and not (option.multiple or option.is_flag)
        ):
            value = str(last[str(option.name)])
            if option.name in ("broker", "schema_registry"):
                value = _LOGIN_IN_URL.sub("", value)
            warnings.append(
                f"{max(option.opts, key=len)} takes one value and was given {count}; "
                f"using the last{'' if option.name in _SECRETS else f', {value}'}"
            )
    return warnings
