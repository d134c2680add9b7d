"""`stream-dedup tune`."""

from contextlib import ExitStack
from itertools import count
from typing import TYPE_CHECKING, Any

import click

from stream_dedup.cli.options import (
    cluster_options,
    count_flag,
    flag,
    is_typed,
    refuse_typed,
    shared_options,
    value_options,
)
from stream_dedup.cli.reading import (
    INPUT_FLAGS,
    input_options,
    open_inputs,
    progress_bar,
    unwind_on_sigterm,
    warn,
)
from stream_dedup.records.options import Options

if TYPE_CHECKING:
    from stream_dedup.files.writers import Rejects
    from stream_dedup.tuning.sample import Sample

_TOPIC_FLAGS = "broker", "kafka_config", "value_format", "schema_registry"


@click.command("tune")
@flag("--report FILE", "Where the HTML report goes.", required=True)
@flag("--label-field PATH", "True copies agree in this field. Search for the best options.")
@count_flag("--limit", "The sample is the first N records.", default=50_000)
@shared_options(without={"mode"})
@input_options
@flag("--topic TOPIC", "Sample this Kafka topic in place of files. May repeat.", multiple=True)
@cluster_options
@value_options
def command(
    options: Options,
    report: str,
    label_field: str | None,
    limit: int,
    rejects: str | None,
    topic: tuple[str, ...],
    **flags: Any,
) -> None:
    """Report what each threshold would drop from a sample, and which look-alikes are kept.

    The report is one file that works offline. It quotes the sample's texts, so share it as you
    would share them.
    """
    from rich.console import Console

    from stream_dedup.files.sink import Sink, descriptor_named, refuse_overlap
    from stream_dedup.files.writers import Rejects
    from stream_dedup.tuning.sample import read_sample
    from stream_dedup.tuning.study import Study, render_report

    outputs, inputs = [("--report", report), ("--rejects", rejects)], None
    # A config file or the environment may name both kinds of source. The command line decides.
    if topic and (is_typed("topic") or not flags["paths"]):
        refuse_typed(INPUT_FLAGS, "is for files, and cannot go with --topic")
        config = flags["kafka_config"] and str(flags["kafka_config"])
        refuse_overlap([("--kafka-config", config), *outputs], options, [])
        sources = list(dict.fromkeys(topic))
    else:
        refuse_typed(_TOPIC_FLAGS, "needs --topic")
        inputs = open_inputs(options, **{name: flags[name] for name in INPUT_FLAGS})
        refuse_overlap(outputs, options, inputs.sources)
        sources = [source.name for source in inputs.sources]
    with ExitStack() as stack:
        output = stack.enter_context(Sink(report, is_atomic=True))
        bad = Rejects(stack, rejects)
        if inputs:
            with progress_bar(inputs) as on_read:
                sample = read_sample(inputs, limit, bad, label_field, on_read)
        else:
            sample = _read_topics(sources, limit, label_field, bad, options, flags)
        bad.finish(sync=False)
        with Console(stderr=True).status("Trying options") as status:
            runs = count(1)
            found = Study(sample, options, lambda: status.update(f"Tried {next(runs)} options"))
        output.write(render_report(found, sources).encode())
        output.finish(sync=False)
    for caution in found.cautions:
        warn(caution)
    is_stdout_taken = any(path and descriptor_named(path) == 1 for path in (report, rejects))
    click.echo("\n".join(found.summary()), err=is_stdout_taken)


def _read_topics(
    topics: list[str],
    limit: int,
    label_field: str | None,
    rejects: "Rejects",
    options: Options,
    flags: dict[str, Any],
) -> "Sample":
    from stream_dedup.errors import InputError
    from stream_dedup.kafka.client.settings import ClientSettings
    from stream_dedup.kafka.logs import configure_logging
    from stream_dedup.kafka.registry.parser import choose_parser
    from stream_dedup.kafka.sampling import Reject, sample_topics
    from stream_dedup.kafka.worker.settings import check_topic_name

    first = ""

    def on_reject(reject: Reject) -> None:
        nonlocal first
        first = first or str(reject)
        (topic, number), record, cause = reject
        rejects.offer(f"{topic}:{number}", record.offset + 1, cause, record.value or b"")

    configure_logging("plain", "warning")
    unwind_on_sigterm()
    for name in topics:
        check_topic_name(name, "--topic")
    client = ClientSettings.load(*(flags[name] for name in _TOPIC_FLAGS))
    parser = choose_parser(options, flags["value_format"], client.registry)
    sample = sample_topics(client, topics, parser, limit, label_field, on_reject)
    if not len(sample):
        problem = f"every record is bad, such as {first}" if first else "there are no records"
        raise InputError(f"{', '.join(topics)}: {problem}")
    if first:
        warn(f"a worker would reject {sample.rejected:,} of these records, such as {first}")
    return sample
