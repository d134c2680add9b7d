"""What differs between the two stages. The task around them is the same."""

from abc import ABC, abstractmethod
from typing import ClassVar

from aiokafka import TopicPartition

from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.reader import BATCH_BYTES, PartitionReader
from stream_dedup.kafka.client.topic import Record, Topic
from stream_dedup.kafka.worker.figures import Figures, TaskFigures
from stream_dedup.kafka.worker.pipeline import Pipeline
from stream_dedup.kafka.worker.transaction import Transaction


class Stage(ABC):
    """One stage's work on one partition of its source."""

    name: ClassVar[str]
    batch_bytes: ClassVar[int] = BATCH_BYTES

    def __init__(self, source: TopicPartition, pipeline: Pipeline, figures: Figures) -> None:
        self.source = source
        self.number: int = source.partition
        self.pipeline = pipeline
        self.figures = figures
        self.own_figures = TaskFigures()

    @abstractmethod
    def destinations(self) -> list[tuple[Topic, int]]:
        """A partition of each topic that it writes."""

    @abstractmethod
    async def restore(self, reader: PartitionReader) -> int:
        """Forgets what was not committed, learns what was, and returns where to read on."""

    @abstractmethod
    async def process(self, transaction: Transaction) -> None:
        """Fills the outbox, off the event loop, which has heartbeats to send."""

    async def admit(self, waiting: list[Record]) -> int:
        """How many of the records may go now."""
        return len(waiting)

    def stand_aside(self) -> None:  # noqa: B027
        """It has no backlog."""

    async def committed(self, ends: dict[TopicPartition, int]) -> None:  # noqa: B027
        """Kafka has the batch. `ends` is the offset after it, in each partition written."""

    async def tidy(self, cluster: Cluster) -> None:  # noqa: B027
        """Called every few seconds."""

    async def close(self) -> None:  # noqa: B027
        """The partition has moved, or the worker is stopping."""
