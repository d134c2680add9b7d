"""Builds an IDF table from files."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import asdict

from stream_dedup.errors import SettingsError
from stream_dedup.features.document import Document
from stream_dedup.features.idf import IdfTable
from stream_dedup.files.blocks import codec_for_name
from stream_dedup.files.inputs import Inputs
from stream_dedup.files.sink import Sink, refuse_overlap
from stream_dedup.files.writers import Rejects
from stream_dedup.units import counted


def write_table(
    inputs: Inputs, *, output: str, rejects: str | None, on_progress: Callable[[int], None]
) -> str:
    """Returns the summary."""
    refuse_overlap([("--output", output), ("--rejects", rejects)], inputs.options, inputs.sources)
    if codec := codec_for_name(output):
        raise SettingsError(
            f"an IDF table cannot be compressed; remove {codec.suffix} from its name"
        )

    def documents(set_aside: Rejects) -> Iterator[Document]:
        records = 0
        for batch in inputs.batches():
            set_aside.take(batch)
            yield from batch.parsed.documents
            records += len(batch.parsed.ids)
            on_progress(records)

    with ExitStack() as stack:
        sink, set_aside = stack.enter_context(Sink(output, is_atomic=True)), Rejects(stack, rejects)
        options = inputs.options
        table = IdfTable.build(
            documents(set_aside), shingle=options.shingle, **asdict(options.text)
        )
        sink.write(bytes(table))
        set_aside.finish(sync=True)
        sink.finish(sync=True)
    return (
        f"{counted(table.documents, 'document')} with words, {set_aside.count:,} rejected: "
        f"{counted(len(table), 'feature')} found in more than one"
    )
