"""`stream-dedup serve`."""

import os
import re
from pathlib import Path
from typing import Any

import click

from stream_dedup.cli.options import (
    FILE,
    SHARED,
    count_flag,
    flag,
    refuse_typed,
    service_options,
    shared_options,
    state_option,
)
from stream_dedup.declared import declarations
from stream_dedup.dedup.options import FilterOptions
from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options
from stream_dedup.units import parse_size

_RECORD_OPTIONS = SHARED.keys() - declarations(FilterOptions).keys() - {"max_depth"}


@click.command("serve")
@flag("--feed TOPIC", "Read verdicts from this topic, written by worker --mode feed.")
@state_option("The folder that stores the index, or with --feed this replica's copy of the feed.")
@flag("--listen HOST:PORT", "The address to listen on.", required=True)
@service_options
@flag(
    "--token TOKEN",
    "Require this bearer token under /v1. Other users can see a command line, "
    "so prefer STREAM_DEDUP_TOKEN or --token-file.",
)
@flag("--token-file FILE", "Read the token from this file.", type=FILE)
@flag("--allow-anonymous", "Listen beyond loopback without a token, so that anyone may use it.")
@count_flag("--max-ids", "A request with more ids or documents is refused.", default=1000)
@flag("--max-body-size SIZE", "A larger request is refused.  [default: 16MB, or 1MB with --feed]")
@count_flag("--jobs", "Cores that parse pages and sketch large batches.  [default: all]")
@shared_options(upsert=True, without=_RECORD_OPTIONS)
def command(
    feed: str | None,
    state: Path,
    listen: str,
    log_format: str,
    log_level: str,
    token: str | None,
    token_file: Path | None,
    allow_anonymous: bool,
    max_ids: int,
    max_body_size: str | None,
    jobs: int | None,
    options: Options,
    **cluster: Any,
) -> None:
    """Deduplicate documents and search results over HTTP. Stop it with SIGTERM or Ctrl-C.

    With --feed it judges nothing itself, and answers from the verdicts of a Kafka worker.
    """
    if feed is None:
        refuse_typed(cluster, "needs --feed")
    else:
        refuse_typed([*SHARED, "preset", "jobs"], "cannot go with --feed, where a worker judges")
    # Imported late: these are slow to load, and other commands read this one's options.
    from stream_dedup.hosting.host import is_loopback
    from stream_dedup.kafka.client.settings import ClientSettings, split_address
    from stream_dedup.kafka.logs import configure_logging
    from stream_dedup.kafka.worker.settings import check_topic_name
    from stream_dedup.records.pool import usable_cores
    from stream_dedup.serve.api import Limits
    from stream_dedup.serve.feed.follower import serve_feed
    from stream_dedup.serve.judging import serve_judging

    token = _choose_token(token, token_file)
    size = max_body_size or ("16MB" if feed is None else "1MB")
    limits = Limits(token, max_ids, parse_size(size, "--max-body-size"))
    address = split_address(listen, "--listen")
    if not (token or allow_anonymous or is_loopback(address[0])):
        raise SettingsError(
            f"anyone who can reach {address[0]} could use the service and its documents; set "
            "STREAM_DEDUP_TOKEN, listen on 127.0.0.1, or give --allow-anonymous"
        )
    configure_logging(log_format, log_level)
    if feed is None:
        serve_judging(state, address, limits, options, jobs or usable_cores())
    else:
        check_topic_name(feed, "--feed")
        serve_feed(state, address, limits, ClientSettings.load(**cluster), feed)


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
