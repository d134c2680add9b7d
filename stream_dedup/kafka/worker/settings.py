"""A worker's options, checked once, and the names that follow from them."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from stream_dedup.dedup.engine import check_settings
from stream_dedup.errors import SettingsError
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.registry.parser import choose_parser
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser, ValueFormat
from stream_dedup.sketch.sketcher import Sketcher

Start = Literal["earliest", "latest"]

_TOPIC_NAME = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")


def _prefixed(suffix: str) -> cached_property[str]:
    return cached_property(lambda settings: f"{settings.name}-{suffix}")


@dataclass(frozen=True)
class WorkerSettings:
    """A worker's validated options. Construction raises SettingsError if they conflict.

    `name` is also the consumer group, and the prefix of the internal topics and transactional ids.
    """

    options: Options
    client: ClientSettings
    name: str
    inputs: tuple[str, ...]
    input_pattern: re.Pattern[str] | None
    output: str
    dropped: str | None
    """The topic for what filter mode drops."""
    reference: str | None
    state: Path
    start: Start | None
    shards: int
    standbys: int
    value_format: ValueFormat
    headers_only: bool
    replication_factor: int | None
    topic_config: dict[str, str]
    allow_compacted: bool

    requests = _prefixed("requests")
    replies = _prefixed("replies")
    changelog = _prefixed("changelog")
    metadata_topic = _prefixed("pipeline")
    rejects = _prefixed("rejects")
    sketched = _prefixed("sketched")  # only 0.1.0 created it, but it must never become an input
    worker_prefix = _prefixed("worker-")  # of each relay's transactional id

    def __post_init__(self) -> None:
        if not (self.inputs or self.input_pattern):
            raise SettingsError("give --input TOPIC, or --input-pattern")
        for topic in self.inputs:
            check_topic_name(topic, "--input")
        check_topic_name(self.output, "--output")
        check_topic_name(self.changelog, "--name")
        if self.output in self.inputs:
            raise SettingsError("--output is also the input; name another topic")
        given = {*self.inputs, self.output, self.reference}
        if self.dropped:
            check_topic_name(self.dropped, "--dropped")
            if self.options.mode != "filter":
                raise SettingsError("--dropped needs --mode filter, since no other drops a record")
            if self.dropped in (*given, *self.internal_topics, self.rejects):
                raise SettingsError(f"{self.dropped} has another use; give --dropped another topic")
        if own := given & self._own_topics:
            raise SettingsError(f"{own.pop()} is this pipeline's own topic; choose another --name")
        if self.reference:
            check_topic_name(self.reference, "--reference")
            if self.reference in self.inputs:
                raise SettingsError("--reference is also an input; name another topic")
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
        return choose_parser(self.options, self.value_format, self.client.registry)

    @cached_property
    def sketcher(self) -> Sketcher:
        return self.options.sketcher()

    @property
    def shards_by_content(self) -> bool:
        return self.shards > 1 and not self.options.scope_field

    @property
    def tags_values(self) -> bool:
        return self.value_format == "json" and not self.headers_only

    @property
    def input_label(self) -> str:
        patterns = [self.input_pattern.pattern] if self.input_pattern else []
        return ", ".join([*self.inputs, *patterns])

    def partition_label(self, partition: tuple[str, int]) -> int | str:
        """How logs and metrics name an input partition."""
        is_only_input = len(self.inputs) == 1 and not self.input_pattern
        return partition[1] if is_only_input else f"{partition[0]}:{partition[1]}"

    def reads(self, topic: str) -> bool:
        is_own = topic in (self.output, self.reference) or topic in self._own_topics
        matches = self.input_pattern and self.input_pattern.fullmatch(topic)
        return topic in self.inputs or bool(matches and not is_own)

    def shard_owner(self, number: int) -> str:
        """The transactional id of whichever worker owns the shard."""
        return f"{self.name}-match-{number}"

    @property
    def internal_topics(self) -> list[str]:
        return [self.metadata_topic, self.requests, self.replies, self.changelog]

    @property
    def _own_topics(self) -> set[str]:
        return {*self.internal_topics, self.rejects, self.sketched, *filter(None, [self.dropped])}

    @property
    def how_to_reset(self) -> str:
        return (
            "To start afresh with an empty index, use another --name and --state, or stop every "
            f"worker and delete the topics {', '.join(self.internal_topics)}"
        )

    def shared_settings(self) -> dict[str, str | int | float]:
        """What every worker of a pipeline must have in common, by flag."""
        return {
            "output": self.output,
            "mode": self.options.mode,
            "shards": f"{self.shards} by content" if self.shards_by_content else self.shards,
            "value-format": self.value_format,
            **self.options.recorded(self.sketcher),
        }


def check_topic_name(name: str, flag: str) -> None:
    if not _TOPIC_NAME.fullmatch(name):
        raise SettingsError(
            f"{flag} gives the topic name {name!r}, but Kafka allows only "
            "up to 249 letters, digits, dots, dashes and underscores"
        )
