"""`stream-dedup run`."""

import gc
import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_dedup.cli.options import shared_options
from stream_dedup.cli.reading import input_options, progress_bar
from stream_dedup.errors import SettingsError, printable

if TYPE_CHECKING:
    from stream_dedup.files.inputs import Inputs


@click.command("run")
@click.option(
    "--output",
    metavar="FILE|FOLDER/",
    default="-",
    help="Where the records go, in the format and compression that the name says. "
    "A folder gets a file for each input.  [default: standard output]",
)
@click.option(
    "--dropped",
    metavar="FILE|none",
    default="none",
    help="In filter mode, write the duplicates to this file, as tag mode would.",
)
@click.option("--rejects", metavar="FILE", help="Write bad records to this file and continue.")
@click.option(
    "--state",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Remember the originals in this folder, for later runs.",
)
@click.option(
    "--read-only",
    is_flag=True,
    help="Compare each record only with the --state, and do not change the state.",
)
@click.option(
    "--jobs",
    metavar="N",
    type=click.IntRange(min=1),
    help="Cores to use. The output is the same with any number.  [default: all]",
)
@shared_options(upsert=True)
@input_options
def command(
    inputs: "Inputs",
    output: str,
    dropped: str,
    rejects: str | None,
    state: Path | None,
    read_only: bool,
    jobs: int | None,
) -> None:
    """Filter files, folders or standard input.

    An INPUT is JSON Lines, JSON, CSV, TSV, Parquet, Arrow, WARC, WET or WACZ, plain or compressed,
    or a folder of those or of .txt, .md and .html files. The first of several near-duplicates is
    the original.
    """
    from stream_dedup.files.run import run

    if read_only and state is None:
        raise SettingsError("--read-only needs a --state to judge against")
    if inputs.options.upsert and read_only:
        raise SettingsError("--upsert changes the state, so it cannot go with --read-only")
    if dropped != "none" and inputs.options.mode != "filter":
        raise SettingsError("--dropped needs --mode filter, since no other mode drops a record")
    gc.freeze()  # the loop makes many short-lived objects, and the modules need no looking at
    click.get_current_context().call_on_close(gc.unfreeze)
    records_fill_terminal = output in ("-", "/dev/stdout") and os.isatty(1)
    with progress_bar(inputs, is_wanted=not records_fill_terminal) as on_progress:
        summary = run(
            inputs,
            output=output,
            dropped=None if dropped == "none" else dropped,
            rejects=rejects,
            state=state,
            read_only=read_only,
            jobs=jobs,
            on_progress=on_progress,
        )
    click.echo("\n".join(map(printable, summary.split("\n"))), err=True)
