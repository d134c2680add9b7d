"""The entry point: finds the command, and turns failures into a message and an exit status."""

import importlib
import os
import signal
import sys
from collections import Counter
from typing import Any, NoReturn

import click

from stream_dedup.cli.options import make_configurable
from stream_dedup.errors import SettingsError, StreamDedupError, printable

# Each is the attribute `command` of cli/NAME.py, imported only when it is used.
_COMMANDS = {
    "run": "Filter files or standard input.",
    "worker": "Filter a Kafka topic.",
    "restore": "Send records that a worker dropped through again.",
    "serve": "Deduplicate documents and search results over HTTP.",
    "compare": "Show how similar two texts are, and why.",
    "tune": "Report what each threshold would drop from a sample.",
    "idf": "Build a table that makes common features count for little.",
    "inspect": "Describe a state folder.",
    "forget": "Remove documents from a state folder.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command = _load(cmd_name)
        make_configurable(command, _COMMANDS, _load)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        if command:
            _refuse_repeated_fields(command, arguments)
        return name, command, arguments

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SettingsError as error:
            _fail(str(error), 2)
        except StreamDedupError as error:
            _fail(str(error), 1)
        except BrokenPipeError:
            _die_of(signal.SIGPIPE)
        except KeyboardInterrupt:
            _die_of(signal.SIGINT)
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            _fail(place + (error.strerror or str(error)), 1)
        except MemoryError:
            _fail("out of memory; lower --memory or --max-record-size", 1)


def _refuse_repeated_fields(command: click.Command, arguments: list[str]) -> None:
    """A repeated flag overrides itself. But whoever names two parts of a record may mean both."""
    context = click.Context(command, resilient_parsing=True)  # errors are for the real parse
    *_, given = command.make_parser(context).parse_args([*arguments])
    for option, count in Counter(given).items():
        if count > 1 and option.metavar in ("PATH", "CSS") and not option.multiple:
            raise SettingsError(f"{option.opts[0]} takes one value, and was given {count}")


def _load(name: str) -> click.Command:
    command: click.Command = importlib.import_module(f"{__package__}.{name}").command
    return command


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"Error: {printable(message)}", err=True)
    sys.exit(status)


def _die_of(number: signal.Signals) -> NoReturn:
    """Ends as other Unix filters do, so that a shell knows why and prints nothing."""
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    sys.exit(128 + number)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stream-dedup", message="%(prog)s %(version)s")
def cli() -> None:
    """A streaming near-duplicate filter for Kafka, files and HTTP."""


def main() -> None:
    cli(prog_name="stream-dedup", max_content_width=100)
