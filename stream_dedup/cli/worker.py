"""`stream-dedup worker`."""

import re
import resource
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from stream_dedup.cli.options import (
    choice_flag,
    count_flag,
    flag,
    service_options,
    shared_options,
    state_option,
    value_options,
)


def _pattern(_: click.Context, __: click.Parameter, text: str | None) -> re.Pattern[str] | None:
    try:
        return re.compile(text) if text else None
    except re.error as error:
        raise click.BadParameter(f"it is not a regular expression: {error}") from None


def _settings(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if not re.fullmatch(r"[\w.]+=.*", pair):
            raise click.BadParameter(f"{pair!r} is not KEY=VALUE")
    return dict(pair.split("=", 1) for pair in pairs)


@click.command("worker")
@flag("--input TOPIC", "A topic to read. May repeat: all go through one index.", multiple=True)
@flag("--input-pattern REGEX", "Read every topic whose whole name matches.", callback=_pattern)
@flag("--output TOPIC", "The topic to write. It is created if it is missing.", required=True)
@flag("--dropped TOPIC|none", "Where filter mode writes what it drops.  [default: NAME-dropped]")
@flag("--reference TOPIC", "A topic to index before the inputs. None of it is written.")
@state_option("This worker's own folder for the index. If lost, it is rebuilt from Kafka.")
@service_options
@flag(
    "--name NAME",
    "Workers with the same name share the work. It is their consumer group, "
    "and the prefix of their internal topics.  [default: OUTPUT-dedup]",
)
@choice_flag(
    "--start",
    "earliest latest",
    "Where to begin without committed offsets.  [default: earliest, for a new pipeline]",
    None,
)
@count_flag("--shards", "Parts of the index, by --scope-field or else by content.", default=1)
@count_flag("--standbys", "Warm copies of each shard on other workers.", lowest=0, default=1)
@value_options
@flag("--headers-only", "In tag mode, put the verdict only in headers, and not in a JSON value.")
@count_flag("--jobs", "Cores to parse on.  [default: all for web pages, else 1]")
@flag(
    "--topic-config KEY=VALUE",
    "A setting for the topics that the worker creates. May repeat.",
    multiple=True,
    callback=_settings,
)
@flag(
    "--replication-factor N",
    "Replicas of each topic that the worker creates.  [default: the input's]",
    type=click.IntRange(1, 2**15 - 1),
)
@flag("--allow-compacted", "Let filter mode read a compacted topic.")
@flag("--listen HOST:PORT", "Serve the status page, health and metrics here.")
@shared_options(upsert=True)
def command(
    broker: str | None,
    kafka_config: Path | None,
    log_format: str,
    log_level: str,
    listen: str | None,
    name: str | None,
    input: tuple[str, ...],
    dropped: str | None,
    jobs: int | None,
    schema_registry: str | None,
    **values: Any,
) -> None:
    """Filter a Kafka topic into another, exactly once. Stop it with SIGTERM or Ctrl-C."""
    # Imported late: these are slow to load, and other commands read this one's options.
    from stream_dedup.hosting.host import host, is_loopback
    from stream_dedup.kafka.client.settings import ClientSettings, split_address
    from stream_dedup.kafka.logs import configure_logging
    from stream_dedup.kafka.worker.reference import index_references
    from stream_dedup.kafka.worker.settings import WorkerSettings
    from stream_dedup.kafka.worker.state_folder import StateFolder
    from stream_dedup.kafka.worker.stats import WorkerStats
    from stream_dedup.kafka.worker.status import worker_routes
    from stream_dedup.kafka.worker.worker import Process, run_worker
    from stream_dedup.migrations.pipelines import upgrade_pipeline
    from stream_dedup.records.pool import Pool, usable_cores

    configure_logging(log_format, log_level)
    address = split_address(listen, "--listen") if listen else None
    name = name or f"{values['output']}-dedup"
    if dropped is None and values["options"].mode == "filter":
        dropped = f"{name}-dropped"
    settings = WorkerSettings(
        client=ClientSettings.load(broker, kafka_config, values["value_format"], schema_registry),
        name=name,
        dropped=None if dropped == "none" else dropped,
        inputs=tuple(dict.fromkeys(input)),
        **values,
    )
    # Many shards need more files than the usual limit of 1,024. macOS may refuse.
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    stats = WorkerStats()
    routes = worker_routes(stats, settings, hides_ids=not (address and is_loopback(address[0])))
    jobs = jobs or (usable_cores() if settings.parser.options.html_field else 1)
    with Pool(settings.sketcher, jobs if jobs > 1 else 0) as pool:
        process = Process(settings, StateFolder(settings.state, settings.name), stats, pool)
        host(partial(run_worker, process, [upgrade_pipeline, index_references]), address, routes)
