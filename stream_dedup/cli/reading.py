"""What the commands that read files share: their arguments, warnings and progress bar."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from stream_dedup.cli.options import choice_flag, flag, together
from stream_dedup.errors import SettingsError, printable
from stream_dedup.records.options import Options

if TYPE_CHECKING:
    from stream_dedup.files.inputs import Inputs

INPUT_FLAGS = "paths", "format", "encoding", "quoting", "records"

format_options = together(
    choice_flag(
        "--format",
        "auto jsonl json csv tsv parquet arrow lines text html warc wacz",
        "lines: a text on each line. text, html: each file is one document.",
        "auto",
    ),
    flag("--encoding NAME", "The inputs' encoding, if not UTF-8."),
)
input_options = together(
    click.argument("paths", metavar="[INPUT]...", nargs=-1),
    format_options,
    choice_flag(
        "--quoting",
        "auto csv none backslash",
        "How CSV and TSV cells are quoted. csv: a quote inside quotes is doubled. none: "
        "quotes are ordinary text. backslash: escapes, as Spark and PostgreSQL write them.",
        "auto",
    ),
    flag("--records PATH", "The records are the list at this path of a JSON file."),
    flag("--rejects FILE", "Write bad records to this file and continue."),
)


def open_inputs(options: Options, paths: tuple[str, ...], **reading: Any) -> "Inputs":
    """Takes the values of INPUT_FLAGS."""
    # Before NumPy loads: nothing here needs the threads that its BLAS would start and spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from stream_dedup.files.inputs import Inputs

    if not paths and os.isatty(0):
        raise SettingsError("name an input, pipe records in, or give - to type them")
    for path in options.field_paths:
        if path.startswith("kafka:"):
            raise SettingsError(f"{path} is for `worker`; records in files have no such field")
    unwind_on_sigterm()
    return Inputs(paths, options, **reading, warn=warn)


def unwind_on_sigterm() -> None:
    """As on Ctrl-C, so that unfinished files are removed."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    click.get_current_context().call_on_close(lambda: signal.signal(signal.SIGTERM, before))


def warn(message: str) -> None:
    print(f"Warning: {printable(message)}", file=sys.stderr)


@contextmanager
def progress_bar(inputs: "Inputs", *, is_wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of records done. It draws only on a terminal."""
    if not (is_wanted and os.isatty(2)):
        yield lambda records: None
        return
    from rich import console, progress

    total = None if inputs.has_stream else inputs.size
    with progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[records]:,} records"),
        progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total, records=0)
        yield lambda records: bar.update(task, completed=inputs.bytes_read, records=records)
