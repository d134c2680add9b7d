"""`stream-dedup idf`."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import click

from stream_dedup.cli.options import SHARED, flag, shared_options
from stream_dedup.cli.reading import input_options, open_inputs, progress_bar
from stream_dedup.errors import SettingsError
from stream_dedup.units import counted

_FIELDS = {"text_field", "html_field", "html_select", "html_ignore", "max_record_size", "max_depth"}


@click.command("idf")
@flag("--output FILE", "Where the table goes.", required=True)
@shared_options(without=SHARED.keys() - _FIELDS - {"shingle", "unit", "symbols", "fold"})
@input_options
def command(output: str, rejects: str | None, **reading: Any) -> None:
    """Build a table for --idf from a sample of documents.

    With it, features that many documents share, such as a site's boilerplate, count for little.
    Give the same fields, --preset, --shingle and text options as the filter will get.
    """
    inputs = open_inputs(**reading)
    from stream_dedup.features.idf import IdfTable
    from stream_dedup.files.blocks import codec_for_name
    from stream_dedup.files.sink import Sink, refuse_overlap
    from stream_dedup.files.writers import Rejects

    def documents() -> Iterator[Any]:
        records = 0
        for batch in inputs.batches():
            set_aside.take(batch)
            yield from batch.parsed.documents
            on_progress(records := records + len(batch.parsed.ids))

    options = inputs.options
    refuse_overlap([("--output", output), ("--rejects", rejects)], options, inputs.sources)
    if codec := codec_for_name(output):
        raise SettingsError(
            f"an IDF table cannot be compressed; remove {codec.suffix} from its name"
        )
    with progress_bar(inputs) as on_progress, ExitStack() as stack:
        sink, set_aside = stack.enter_context(Sink(output, is_atomic=True)), Rejects(stack, rejects)
        table = IdfTable.build(documents(), shingle=options.shingle, **asdict(options.text))
        sink.write(bytes(table))
        set_aside.finish(sync=True)
        sink.finish(sync=True)
    read = f"{counted(table.documents, 'document')} with words, {set_aside.count:,} rejected"
    click.echo(f"{read}: {counted(len(table), 'feature')} found in more than one", err=True)
