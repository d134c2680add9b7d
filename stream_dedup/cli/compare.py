"""`stream-dedup compare`."""

import sys
from typing import Any

import click

from stream_dedup.cli.options import flag, shared_options
from stream_dedup.cli.reading import format_options, warn
from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options

_ONLY_IN_STREAMS = {"mode", "window", "renew", "memory", "time_format"}
_UNUSED_FIELDS = {"id_field", "time_field", "scope_field", "rank_field"}


@click.command("compare")
@click.argument("a")
@click.argument("b")
@flag("--json", "Print one JSON object.")
@flag("--literal", "A and B are texts, even if they look like files.")
@format_options
@shared_options(without=_ONLY_IN_STREAMS | _UNUSED_FIELDS)
def command(a: str, b: str, json: bool, literal: bool, options: Options, **reading: Any) -> None:
    """Show how similar two texts are, and why.

    A and B are each a text, a file, or - for standard input. A file is a text, a web page or one
    JSON record. The diff marks [-words only in A-] and {+words only in B+}.
    """
    from stream_dedup.tuning.comparison import Comparison
    from stream_dedup.tuning.sample import is_file, read_document

    if a == b == "-" and not literal:
        raise SettingsError("only one of A and B can be standard input")
    first, second = (
        read_document(argument, options, **reading, warn=warn)
        if not literal and is_file(argument)
        else argument
        for argument in (a, b)
    )
    comparison = Comparison(first, second, options)
    shown = comparison.as_json() if json else comparison.as_text()
    # Not every terminal has every character.
    click.echo(shown.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
