"""The flags of every command that runs against a cluster."""

from pathlib import Path

import click

from stream_dedup.cli.options import Callback

_FLAGS = [
    click.option("--broker", metavar="HOST:PORT", help="A Kafka broker, or several with commas."),
    click.option(
        "--kafka-config",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="A client.properties file, for TLS, SASL and time-outs.",
    ),
    click.option(
        "--log-format",
        type=click.Choice(["plain", "json"]),
        default="plain",
        show_default=True,
        help="The form of log lines, which go to standard error.",
    ),
    click.option(
        "--log-level",
        type=click.Choice(["debug", "info", "warning"]),
        default="info",
        show_default=True,
        help="debug adds the Kafka client's own warnings.",
    ),
]


def service_options(callback: Callback) -> Callback:
    """Passes `broker`, `kafka_config`, `log_format` and `log_level`."""
    for flag in reversed(_FLAGS):
        flag(callback)
    return callback
