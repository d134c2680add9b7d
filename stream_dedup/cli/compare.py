"""`stream-dedup compare`."""

import sys

import click

from stream_dedup.cli.options import shared_options
from stream_dedup.cli.reading import format_options, warn
from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options

_UNUSED = {
    "mode",
    "window",
    "renew",
    "memory",
    "id_field",
    "time_field",
    "time_format",
    "scope_field",
    "rank_field",
}


@click.command("compare")
@click.argument("a")
@click.argument("b")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--literal", is_flag=True, help="A and B are texts, even if they look like files.")
@format_options
@shared_options(without=_UNUSED)
def command(
    a: str,
    b: str,
    as_json: bool,
    literal: bool,
    format: str,
    encoding: str | None,
    options: Options,
) -> None:
    """Show how similar two texts are, and why.

    A and B are each a text, a file, or - for standard input. A file is a text, a web page or one
    JSON record. The diff marks [-words only in A-] and {+words only in B+}.
    """
    from stream_dedup.tuning.comparison import Comparison
    from stream_dedup.tuning.sample import is_file, read_document

    if a == b == "-" and not literal:
        raise SettingsError("only one of A and B can be standard input")
    first, second = (
        read_document(argument, options, format=format, encoding=encoding, warn=warn)
        if not literal and is_file(argument)
        else argument
        for argument in (a, b)
    )
    comparison = Comparison(first, second, options)
    shown = comparison.as_json() if as_json else comparison.as_text()
    # Not every terminal has every character.
    click.echo(shown.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
