"""`stream-dedup run`."""

import gc
import os
from pathlib import Path
from typing import Any

import click

from stream_dedup.cli.options import count_flag, flag, shared_options
from stream_dedup.cli.reading import input_options, open_inputs, progress_bar
from stream_dedup.errors import SettingsError, printable

_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command("run")
@flag(
    "--output FILE|FOLDER/",
    "Where the records go, in the format and compression that the name says. "
    "A folder gets a file for each input, and - is standard output.",
    default="-",
)
@flag("--dropped FILE|none", "In filter mode, write the duplicates here, as tag mode would.")
@flag("--state DIR", "Remember the originals here, for later runs.", type=_FOLDER)
@flag("--read-only", "Compare each record only with the --state, and do not change the state.")
@count_flag("--jobs", "Cores to use. The output is the same with any number.  [default: all]")
@shared_options(upsert=True)
@input_options
def command(
    output: str,
    dropped: str | None,
    rejects: str | None,
    state: Path | None,
    read_only: bool,
    jobs: int | None,
    **reading: Any,
) -> None:
    """Filter files, folders or standard input.

    An INPUT is JSON Lines, JSON, CSV, TSV, Parquet, Arrow, WARC, WET or WACZ, plain or compressed,
    or a folder of those or of .txt, .md and .html files. The first of several near-duplicates is
    the original.
    """
    inputs, dropped = open_inputs(**reading), None if dropped == "none" else dropped
    from stream_dedup.files.run import run

    if read_only and state is None:
        raise SettingsError("--read-only needs a --state to judge against")
    if inputs.options.upsert and read_only:
        raise SettingsError("--upsert changes the state, so it cannot go with --read-only")
    if dropped is not None and inputs.options.mode != "filter":
        raise SettingsError("--dropped needs --mode filter, since no other mode drops a record")
    gc.freeze()  # the loop makes many short-lived objects, and the modules need no looking at
    click.get_current_context().call_on_close(gc.unfreeze)
    records_fill_terminal = output in ("-", "/dev/stdout") and os.isatty(1)
    with progress_bar(inputs, is_wanted=not records_fill_terminal) as on_progress:
        summary = run(inputs, output, dropped, rejects, state, read_only, jobs, on_progress)
    click.echo("\n".join(map(printable, summary.split("\n"))), err=True)
