"""`stream-dedup restore`."""

from functools import partial
from typing import Any

import click

from stream_dedup.cli.options import cluster_options, flag
from stream_dedup.errors import StreamDedupError


@click.command("restore")
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
@cluster_options
@flag("--name NAME", "The pipeline, as for worker.", required=True)
@flag("--dropped TOPIC", "As for worker.  [default: NAME-dropped]")
def command(ids: tuple[str, ...], name: str, dropped: str | None, **cluster: Any) -> None:
    """Send the dropped records with these ids through their pipeline again, so that they pass."""
    from stream_dedup.kafka.client.cluster import run_once
    from stream_dedup.kafka.client.settings import ClientSettings
    from stream_dedup.kafka.restore import restore

    client, topic = ClientSettings.load(**cluster), dropped or f"{name}-dropped"
    found = run_once("restore", client, partial(restore, name, topic, ids))
    for each, is_repeat in found:
        outcome = "was restored before" if is_repeat else "is restored"
        click.echo(f"{each.id!r} from {each.source} {outcome}")
    known = {each.id for each, _ in found}
    if missing := [id for id in dict.fromkeys(ids) if id not in known]:
        raise StreamDedupError(f"topic {topic} has no record of {', '.join(map(repr, missing))}")
