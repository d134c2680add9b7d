"""`stream-dedup serve`."""

import os
import re
from pathlib import Path

import click

from stream_dedup.cli.service_options import service_options
from stream_dedup.errors import SettingsError
from stream_dedup.units import parse_size


@click.command("serve")
@click.option(
    "--feed", required=True, metavar="TOPIC", help="The output of a worker with --mode feed."
)
@click.option(
    "--state",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="This replica's own folder. If lost, it is rebuilt from the feed.",
)
@click.option("--listen", required=True, metavar="HOST:PORT", help="Where to answer HTTP.")
@service_options
@click.option(
    "--token",
    metavar="TOKEN",
    help="Require this bearer token under /v1. Other users can see a command line, "
    "so prefer STREAM_DEDUP_TOKEN or --token-file.",
)
@click.option(
    "--token-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Read the token from this file.",
)
@click.option(
    "--max-ids",
    type=click.IntRange(min=1),
    default=1000,
    show_default=True,
    metavar="N",
    help="A request with more ids is refused.",
)
@click.option(
    "--max-body-size",
    default="1MB",
    show_default=True,
    metavar="SIZE",
    help="A larger request is refused.",
)
def command(
    feed: str,
    state: Path,
    listen: str,
    broker: str | None,
    kafka_config: Path | None,
    log_format: str,
    log_level: str,
    token: str | None,
    token_file: Path | None,
    max_ids: int,
    max_body_size: str,
) -> None:
    """Collapse search results over HTTP, from a feed topic. Stop it with SIGTERM or Ctrl-C."""
    token = _choose_token(token, token_file)
    max_body_bytes = parse_size(max_body_size, "--max-body-size")
    # Imported late: Faust is slow to load, and other commands read this one's options.
    from stream_dedup.kafka.client.settings import ClientSettings, split_address
    from stream_dedup.kafka.feed.follower import Follower
    from stream_dedup.kafka.feed.store import FeedStore
    from stream_dedup.kafka.host import host
    from stream_dedup.kafka.logs import configure_logging
    from stream_dedup.kafka.worker.settings import check_topic_name
    from stream_dedup.web.api import log_only_our_own_faults
    from stream_dedup.web.collapse import CollapseViews
    from stream_dedup.web.health import health_routes
    from stream_dedup.web.serve_metrics import ServeMetrics

    configure_logging(log_format, log_level)
    log_only_our_own_faults()
    check_topic_name(feed, "--feed")
    address = split_address(listen, "--listen")
    client = ClientSettings.load(broker, kafka_config)
    with FeedStore(state, feed) as store:
        follower = Follower(client, feed, store)
        metrics = ServeMetrics(follower)
        views = CollapseViews(follower, metrics, max_ids, max_body_bytes)
        health = health_routes(lambda: follower.not_ready, metrics)
        host(follower.run, address, [*views.routes(token), *health])


def _choose_token(token: str | None, file: Path | None) -> str | None:
    if file:
        if token is not None:
            raise SettingsError("give --token or --token-file, not both")
        token = file.read_text("utf-8-sig", "replace")
    if token is None:
        # Click takes an empty variable for none, and a secret that went missing would open the API.
        if not {"STREAM_DEDUP_TOKEN", "STREAM_DEDUP_TOKEN_FILE"} & os.environ.keys():
            return None
        token = ""
    if not re.fullmatch(r"[!-~]+", token := token.strip()):
        raise SettingsError("the token must be printable ASCII, without spaces and not empty")
    return token
