"""A worker's options, checked once, and the names that follow from them."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from stream_dedup.dedup.engine import check_settings
from stream_dedup.errors import SettingsError
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser, ValueFormat
from stream_dedup.sketch.sketcher import Sketcher

Start = Literal["earliest", "latest"]

_TOPIC_NAME = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")


@dataclass(frozen=True)
class WorkerSettings:
    """`name` is also the consumer group, and the prefix of the transactional ids."""

    options: Options
    client: ClientSettings
    name: str
    input: str
    output: str
    state: Path
    start: Start | None
    shards: int
    value_format: ValueFormat
    replication_factor: int | None
    allow_compacted: bool

    def __post_init__(self) -> None:
        flags = {"--input": self.input, "--output": self.output, "--name": self.changelog}
        for flag, topic in flags.items():
            check_topic_name(topic, flag)
        if self.input == self.output:
            raise SettingsError("--output is also the input; name another topic")
        if own := {self.input, self.output} & {*self.internal_topics, self.rejects}:
            raise SettingsError(f"{own.pop()} is this pipeline's own topic; choose another --name")
        if self.shards > 1 and not self.options.scope_field:
            raise SettingsError(
                "--shards needs --scope-field: documents on different shards are never compared"
            )
        _ = self.parser  # it checks the fields against the value format
        sketch, rule, memory = self.sketcher.settings, self.options.rule, self.options.memory_bytes
        check_settings(sketch, rule, memory)
        try:
            check_settings(sketch, rule, memory // self.shards)
        except SettingsError as error:
            raise SettingsError(
                f"one worker may come to hold all {self.shards} shards, and each one's {error}"
            ) from None

    @cached_property
    def parser(self) -> Parser:
        return Parser(self.options, self.value_format)

    @cached_property
    def sketcher(self) -> Sketcher:
        return self.options.sketcher()

    @property
    def sketched(self) -> str:
        return f"{self.name}-sketched"

    @property
    def changelog(self) -> str:
        return f"{self.name}-changelog"

    @property
    def charter(self) -> str:
        return f"{self.name}-pipeline"

    @property
    def rejects(self) -> str:
        return f"{self.name}-rejects"

    @property
    def internal_topics(self) -> list[str]:
        return [self.charter, self.sketched, self.changelog]

    @property
    def how_to_reset(self) -> str:
        return (
            "To start afresh with an empty index, use another --name and --state, or stop every "
            f"worker and delete the topics {', '.join(self.internal_topics)}"
        )

    def agreed(self) -> dict[str, str | int | float]:
        """What every worker of a pipeline must have in common, by flag."""
        return {
            "input": self.input,
            "output": self.output,
            "mode": self.options.mode,
            "shards": self.shards,
            "value-format": self.value_format,
            **self.options.recorded(self.sketcher),
        }


def check_topic_name(name: str, flag: str) -> None:
    if not _TOPIC_NAME.fullmatch(name):
        raise SettingsError(
            f"{flag} gives the topic name {name!r}, but Kafka allows only "
            "up to 249 letters, digits, dots, dashes and underscores"
        )
