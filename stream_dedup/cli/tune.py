"""`stream-dedup tune`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import click

from stream_dedup.cli.options import shared_options
from stream_dedup.cli.reading import input_options, progress_bar, warn

if TYPE_CHECKING:
    from stream_dedup.files.inputs import Inputs


@click.command("tune")
@click.option("--report", metavar="FILE", required=True, help="Where the HTML report goes.")
@click.option(
    "--label-field",
    metavar="PATH",
    help="Records with one value here are true copies. Finds the options that fit them best.",
)
@click.option(
    "--limit",
    type=click.IntRange(min=1),
    default=50_000,
    show_default=True,
    metavar="N",
    help="The sample is the first N records.",
)
@click.option("--rejects", metavar="FILE", help="Set bad records aside here, and go on.")
@shared_options(without={"mode"})
@input_options
def command(
    inputs: "Inputs", report: str, label_field: str | None, limit: int, rejects: str | None
) -> None:
    """Report what each threshold would drop from a sample, and which drops to doubt.

    The report is one file that works offline. It quotes the sample's texts, so share it as you
    would share them.
    """
    from stream_dedup.files.overlap import refuse_overlap
    from stream_dedup.files.sink import Sink, descriptor_named
    from stream_dedup.files.writers import RejectsWriter
    from stream_dedup.tuning.report import render_report
    from stream_dedup.tuning.sample import read_sample
    from stream_dedup.tuning.study import study
    from stream_dedup.tuning.summary import summary

    refuse_overlap(inputs, {"--report": report, "--rejects": rejects})
    with ExitStack() as stack:
        output = stack.enter_context(Sink(report, is_atomic=True))
        set_aside = stack.enter_context(Sink(rejects, is_atomic=True)) if rejects else None
        with progress_bar(inputs) as on_read:
            writer = RejectsWriter(set_aside) if set_aside else None
            sample = read_sample(
                inputs, limit, label_field=label_field, rejects=writer, on_progress=on_read
            )
        if set_aside:
            set_aside.finish(sync=False)
        with _runs_bar() as on_run:
            found = study(sample, inputs.options, on_run)
        output.write(render_report(found, [source.name for source in inputs.sources]).encode())
        output.finish(sync=False)
    for caution in found.cautions:
        warn(caution)
    is_stdout_taken = any(path and descriptor_named(path) == 1 for path in (report, rejects))
    click.echo("\n".join(summary(found)), err=is_stdout_taken)


@contextmanager
def _runs_bar() -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    is_hidden = not sys.stderr.isatty()
    columns = TextColumn("Trying options"), BarColumn(), TextColumn("{task.completed} runs")
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=is_hidden) as bar:
        task = bar.add_task("", total=None)
        yield lambda: bar.advance(task)
