"""The flags of the commands that run against a cluster."""

from collections.abc import Callable
from pathlib import Path

import click

from stream_dedup.cli.options import Callback


def _together(*flags: Callable[[Callback], Callback]) -> Callable[[Callback], Callback]:
    def add(callback: Callback) -> Callback:
        for flag in reversed(flags):
            flag(callback)
        return callback

    return add


cluster_options = _together(
    click.option("--broker", metavar="HOST:PORT", help="A Kafka broker, or several with commas."),
    click.option(
        "--kafka-config",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="A client.properties file, for TLS, SASL and time-outs.",
    ),
)
service_options = _together(
    cluster_options,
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
)
value_options = _together(
    click.option(
        "--value-format",
        type=click.Choice(["json", "text", "html", "registry"]),
        default="json",
        show_default=True,
        help="text, html: the whole value is the document. "
        "registry: Avro, Protobuf or JSON Schema, in Confluent's framing.",
    ),
    click.option(
        "--schema-registry",
        metavar="URL",
        help="For --value-format registry. Its credentials go in --kafka-config.",
    ),
)
