"""This worker's place in the consumer group, which decides who owns what and reads nothing.

Tasks have clients of their own, so a rebalance disturbs only the partitions that move.
It may be slow to tell of a loss, and that is safe: what stops an old owner is being fenced.
"""

import asyncio
from collections.abc import Collection

from aiokafka import ConsumerRebalanceListener, TopicPartition

from stream_dedup.kafka.client.connections import open_consumer
from stream_dedup.kafka.client.retrying import keep_trying
from stream_dedup.kafka.worker.assignor import Assignor
from stream_dedup.kafka.worker.settings import WorkerSettings


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, settings: WorkerSettings, assignor: Assignor) -> None:
        self._settings = settings
        self._assignor = assignor
        self._partitions: frozenset[TopicPartition] = frozenset()
        self._settled = False
        self._changed = asyncio.Condition()

    async def run(self) -> None:
        await keep_trying(f"group {self._settings.name}", self._stay_joined)

    async def assignment_other_than(
        self, known: frozenset[TopicPartition] | None
    ) -> frozenset[TopicPartition]:
        async with self._changed:
            await self._changed.wait_for(lambda: self._settled and self._partitions != known)
            return self._partitions

    async def ownership(self, partition: TopicPartition) -> None:
        """Keeps a worker that wakes from a freeze from fencing its successor in turn."""
        async with self._changed:
            await self._changed.wait_for(lambda: self._settled and partition in self._partitions)

    async def _stay_joined(self) -> None:
        client = self._settings.client
        async with open_consumer(
            client,
            group_id=self._settings.name,
            partition_assignment_strategy=[self._assignor],
            session_timeout_ms=client.session_timeout_ms,
            heartbeat_interval_ms=client.heartbeat_interval_ms,
            metadata_max_age_ms=client.metadata_max_age_ms,
            # Joining takes up to a session, when a member has died.
            request_timeout_ms=client.session_timeout_ms + client.request_timeout_ms,
            auto_offset_reset="latest",
        ) as self._consumer:
            self._consumer.subscribe([self._settings.input, self._settings.sketched], listener=self)
            try:
                while True:
                    await self._consumer.getmany(timeout_ms=1000)  # raises the group's errors
            finally:
                self._settled = False

    async def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        self._settled = False

    async def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._consumer.pause(*assigned)
        async with self._changed:
            self._partitions, self._settled = frozenset(assigned), True
            self._changed.notify_all()
