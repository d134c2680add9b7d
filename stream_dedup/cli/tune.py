"""`stream-dedup tune`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from stream_dedup.cli.options import shared_options
from stream_dedup.cli.reading import input_flags, open_inputs, progress_bar, unwind_on_sigterm, warn
from stream_dedup.cli.service_options import cluster_options, value_options
from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options

if TYPE_CHECKING:
    from stream_dedup.files.overlap import Outputs
    from stream_dedup.files.writers import RejectsWriter
    from stream_dedup.tuning.sample import Sample

# In the order of the arguments of `open_inputs`, and of `ClientSettings.load`.
_FILE_FLAGS = ("paths", "format", "encoding", "quoting", "records")
_TOPIC_FLAGS = ("broker", "kafka_config", "value_format", "schema_registry")

_Read = Callable[[int, str | None, "RejectsWriter | None"], "Sample"]
"""Takes the limit, the label field, and where bad records go."""


@click.command("tune")
@click.option("--report", metavar="FILE", required=True, help="Where the HTML report goes.")
@click.option(
    "--label-field",
    metavar="PATH",
    help="Records with the same value in this field are true copies. "
    "tune then searches for the options that score best.",
)
@click.option(
    "--limit",
    type=click.IntRange(min=1),
    default=50_000,
    show_default=True,
    metavar="N",
    help="The sample is the first N records.",
)
@click.option("--rejects", metavar="FILE", help="Write bad records to this file and continue.")
@shared_options(without={"mode"})
@input_flags
@click.option(
    "--topic",
    "topics",
    multiple=True,
    metavar="TOPIC",
    help="Sample this Kafka topic's oldest records, in place of files. May repeat.",
)
@cluster_options
@value_options
def command(
    options: Options,
    report: str,
    label_field: str | None,
    limit: int,
    rejects: str | None,
    topics: tuple[str, ...],
    **flags: Any,
) -> None:
    """Report what each threshold would drop from a sample, and which look-alikes are kept.

    The report is one file that works offline. It quotes the sample's texts, so share it as you
    would share them.
    """
    from stream_dedup.files.sink import Sink, descriptor_named
    from stream_dedup.files.writers import RejectsWriter
    from stream_dedup.tuning.report import render_report
    from stream_dedup.tuning.study import Study

    outputs = {"--report": report, "--rejects": rejects}
    # A config file or the environment may name both kinds of source. The command line decides.
    if topics and (_is_typed("topics") or not flags["paths"]):
        _refuse_typed(_FILE_FLAGS, "is for files, and cannot go with --topic")
        sources, read = _open_topics(options, topics, outputs, *map(flags.get, _TOPIC_FLAGS))
    else:
        _refuse_typed(_TOPIC_FLAGS, "needs --topic")
        sources, read = _open_files(options, outputs, *map(flags.get, _FILE_FLAGS))
    with ExitStack() as stack:
        output = stack.enter_context(Sink(report, is_atomic=True))
        set_aside = stack.enter_context(Sink(rejects, is_atomic=True)) if rejects else None
        sample = read(limit, label_field, RejectsWriter(set_aside) if set_aside else None)
        if set_aside:
            set_aside.finish(sync=False)
        with _runs_bar() as on_run:
            found = Study(sample, options, on_run)
        output.write(render_report(found, sources).encode())
        output.finish(sync=False)
    for caution in found.cautions:
        warn(caution)
    is_stdout_taken = any(path and descriptor_named(path) == 1 for path in (report, rejects))
    click.echo("\n".join(found.summary()), err=is_stdout_taken)


def _is_typed(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def _refuse_typed(names: tuple[str, ...], problem: str) -> None:
    given = click.get_current_context().params
    for name in names:
        if given[name] and _is_typed(name):
            flag = "INPUT" if name == "paths" else "--" + name.replace("_", "-")
            raise SettingsError(f"{flag} {problem}")


def _open_files(options: Options, outputs: "Outputs", *flags: Any) -> tuple[list[str], _Read]:
    from stream_dedup.files.overlap import refuse_overlap
    from stream_dedup.tuning.sample import read_sample

    inputs = open_inputs(options, *flags)
    refuse_overlap(inputs, outputs)

    def read(limit: int, label_field: str | None, rejects: "RejectsWriter | None") -> "Sample":
        with progress_bar(inputs) as on_read:
            return read_sample(
                inputs, limit, label_field=label_field, rejects=rejects, on_progress=on_read
            )

    return [source.name for source in inputs.sources], read


def _open_topics(
    options: Options, topics: tuple[str, ...], outputs: "Outputs", *flags: Any
) -> tuple[list[str], _Read]:
    from stream_dedup.files.errors import InputError
    from stream_dedup.files.overlap import refuse_overlap_with
    from stream_dedup.kafka.client.settings import ClientSettings
    from stream_dedup.kafka.logs import configure_logging
    from stream_dedup.kafka.registry.parser import choose_parser
    from stream_dedup.kafka.sampling import Reject, sample_topics
    from stream_dedup.kafka.worker.settings import check_topic_name

    _, kafka_config, value_format, _ = flags
    refuse_overlap_with({"the --idf table": options.idf, "--kafka-config": kafka_config}, outputs)
    configure_logging("plain", "warning")
    unwind_on_sigterm()
    names = list(dict.fromkeys(topics))
    for name in names:
        check_topic_name(name, "--topic")
    client = ClientSettings.load(*flags)
    parser = choose_parser(options, value_format, client.registry)

    def read(limit: int, label_field: str | None, rejects: "RejectsWriter | None") -> "Sample":
        first = ""

        def on_reject(reject: Reject) -> None:
            nonlocal first
            first = first or str(reject)
            if rejects:
                (topic, number), record, cause = reject
                line = record.offset + 1
                rejects.write_one(f"{topic}:{number}", line, cause, record.value or b"")

        sample = sample_topics(client, names, parser, limit, label_field, on_reject)
        if not len(sample):
            problem = f"every record is bad, such as {first}" if first else "there are no records"
            raise InputError(f"{', '.join(names)}: {problem}")
        if first:
            warn(f"a worker would reject {sample.rejected:,} of these records, such as {first}")
        return sample

    return names, read


@contextmanager
def _runs_bar() -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    is_hidden = not sys.stderr.isatty()
    columns = TextColumn("Trying options"), BarColumn(), TextColumn("{task.completed} runs")
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=is_hidden) as bar:
        task = bar.add_task("", total=None)
        yield lambda: bar.advance(task)
