"""A topic's settings, and which records it would refuse."""

import time
from collections.abc import Mapping, Sequence

from aiokafka import TopicPartition

from stream_dedup.units import format_size

Headers = Sequence[tuple[str, bytes | None]]

NO_TIME_LIMIT = str(2**63 - 1)


class Topic:
    """A topic's counts and settings. `room` is the largest record that it takes."""

    def __init__(
        self, name: str, partitions: int, config: Mapping[str, str], replicas: int = -1
    ) -> None:
        self.name = name
        self.partitions = partitions
        self.config = config
        self.replicas = replicas
        self.compacted = "compact" in config.get("cleanup.policy", "")
        limits = {"max.message.bytes": 2**20, "segment.bytes": 2**30}  # a batch must fit both
        self.max_bytes, self._size_setting = min(
            (int(config.get(name, default)), name) for name, default in limits.items()
        )
        recompressed = config.get("compression.type", "producer") != "producer"
        self.room = compressible_room(self.max_bytes) if recompressed else self.max_bytes
        self._most_behind = self._time_limit("message.timestamp.before.max.ms")
        self._most_ahead = self._time_limit("message.timestamp.after.max.ms")

    @property
    def every_partition(self) -> list[TopicPartition]:
        return [TopicPartition(self.name, number) for number in range(self.partitions)]

    def refusal(self, size: int, key: bytes | None, timestamp: int | None = None) -> str | None:
        """Returns why the topic's settings would refuse such a record, or None."""
        if size > self.room:
            return (
                f"too large for topic {self.name}: about {size:,} bytes with its headers, "
                f"and {self._size_setting} is {format_size(self.max_bytes)}"
            )
        if key is None and self.compacted:
            return f"it has no key, and topic {self.name} is compacted"
        ahead = 0 if timestamp is None else timestamp - time.time() * 1000
        most, setting = self._most_ahead if ahead > 0 else self._most_behind
        if abs(ahead) > most:
            return f"its timestamp is beyond {setting} of topic {self.name}"
        return None

    def _time_limit(self, name: str) -> tuple[int, str]:
        """Returns a limit in milliseconds, and the name of the setting that it comes from."""
        if self.config.get("message.timestamp.type") == "LogAppendTime":
            return int(NO_TIME_LIMIT), name
        # Until Kafka 4, an older setting binds unless this one has been given.
        if self.config.get(name, NO_TIME_LIMIT) == NO_TIME_LIMIT:
            name = "message.timestamp.difference.max.ms"
        return int(self.config.get(name, NO_TIME_LIMIT)), name


def compressible_room(max_bytes: int) -> int:
    """The bytes that fit in `max_bytes` even if compression makes them slightly larger."""
    return max_bytes - max_bytes // 100 - 100
