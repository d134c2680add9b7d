"""This worker's membership of the consumer group, which only decides who runs what.

It may be slow to report a loss. That is safe, because an earlier owner is fenced.
"""

import asyncio
import math
import time
import uuid
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import msgspec
from aiokafka import TopicPartition
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)

from stream_dedup.kafka.client.cluster import Cluster, retry_on_cluster
from stream_dedup.kafka.client.codes import BrokerError, Code
from stream_dedup.kafka.client.group import Group
from stream_dedup.kafka.client.producer import Member
from stream_dedup.kafka.client.retrying import RetriableError
from stream_dedup.kafka.errors import OtherRuleError
from stream_dedup.kafka.worker.assignor import Subscription, Tasks, assign
from stream_dedup.kafka.worker.settings import WorkerSettings

_PROTOCOL = "stream-dedup-4"


@dataclass(frozen=True, eq=False)
class Assignment:
    """One worker's tasks in one generation of the group. Workers go by their transactional ids.

    `departed` has those that were in this worker's previous generation and are not in this one.
    """

    member: Member
    worker: str
    tasks: Tasks
    departed: frozenset[str]
    require_lease: Callable[[], None]
    """Raises RetriableError if the group may have expelled the worker."""

    @property
    def inputs(self) -> list[TopicPartition]:
        topics = sorted(self.tasks.inputs.items())
        return [TopicPartition(topic, number) for topic, numbers in topics for number in numbers]


class Membership:
    """Joins the group, sends heartbeats, and leaves when it is cancelled.

    `subscribe` describes the worker of the given name, at each join. `on_revoked` is awaited before
    each rebalance, while this generation can still commit.
    """

    def __init__(
        self,
        settings: WorkerSettings,
        phase: str,
        subscribe: Callable[[str], Subscription],
        on_revoked: Callable[[], Awaitable[None]],
    ) -> None:
        self._settings, self._subscribe, self._on_revoked = settings, subscribe, on_revoked
        self._worker = settings.worker_prefix + uuid.uuid4().hex[:16]
        # The broker admits only members of one protocol, and so of one release, phase and rule.
        rule = msgspec.json.encode(settings.options.remembered_rule()).decode()
        self._group = Group(settings.name, f"{_PROTOCOL} {phase} {rule}")
        self._assignment: Assignment | None = None  # None during a rebalance
        self._latest: Assignment | None = None
        self._lease_ends = -math.inf
        self._changed = asyncio.Condition()
        self._wants_rebalance = asyncio.Event()

    @property
    def current(self) -> Assignment | None:
        """The assignment, unless the group is rebalancing or this member may have been expelled."""
        return self._assignment if time.monotonic() < self._lease_ends else None

    def _require_lease(self) -> None:
        if time.monotonic() >= self._lease_ends:
            raise RetriableError("no heartbeat was answered for session.timeout.ms")

    async def assignment(self, wanted: Callable[[Assignment], bool]) -> Assignment:
        """Waits until the current assignment is as wanted."""
        async with self._changed:
            while not ((current := self.current) and wanted(current)):
                await self._changed.wait()
            return current

    def request_rebalance(self) -> None:
        """Makes this worker join again, with a new subscription."""
        self._wants_rebalance.set()

    async def run(self) -> None:
        """Raises OtherRuleError if the group has members that this worker cannot work beside."""

        def report(error: Exception) -> None:
            if isinstance(error, BrokerError) and error.code == Code.INCONSISTENT_GROUP_PROTOCOL:
                raise OtherRuleError(str(error))

        name, client = self._settings.name, self._settings.client
        try:
            await retry_on_cluster(f"group {name}", client, self._stay_joined, report)
        finally:
            await self._on_revoked()
            await self._group.leave(client)

    async def _stay_joined(self, cluster: Cluster) -> None:
        while True:
            if self._wants_rebalance.is_set() or not self._assignment:
                await self._join()
            # Only a heartbeat renews the lease, since the answer to a join may have waited long.
            sent_at = time.monotonic()
            if not await self._group.heartbeat(cluster):
                self._assignment = None
                continue
            async with self._changed:
                self._lease_ends = sent_at + cluster.client.session_timeout_ms / 1000
                self._changed.notify_all()
            with suppress(TimeoutError):
                async with asyncio.timeout(cluster.client.heartbeat_interval_ms / 1000):
                    await self._wants_rebalance.wait()

    async def _join(self) -> None:
        self._assignment, content = None, None
        await self._on_revoked()
        with Cluster(self._settings.client.for_joining()) as cluster:
            while content is None:
                self._wants_rebalance.clear()
                subscription = self._subscribe(self._worker)
                if self._latest and self._latest.member.id != self._group.member.id:
                    subscription = subscription.after_expulsion()
                topics = [*subscription.inputs, self._settings.requests]
                metadata = ConsumerProtocolMemberMetadata(
                    0, topics, msgspec.json.encode(subscription)
                )
                content = await self._group.join(cluster, metadata.encode(), self._assign)
        user_data = ConsumerProtocolMemberAssignment.decode(content).user_data
        tasks = msgspec.json.decode(user_data, type=Tasks)
        departed = (self._latest.tasks if self._latest else tasks).workers - tasks.workers
        latest = Assignment(self._group.member, self._worker, tasks, departed, self._require_lease)
        self._assignment = self._latest = latest

    def _assign(self, members: Mapping[str, bytes]) -> dict[str, bytes]:
        subscriptions = {
            member: msgspec.json.decode(
                ConsumerProtocolMemberMetadata.decode(content).user_data, type=Subscription
            )
            for member, content in members.items()
        }
        encoded = {}
        for member, tasks in assign(subscriptions, self._settings.shards).items():
            # The partitions are listed for Kafka's tools. Workers read only the user data.
            partitions = [*tasks.inputs.items(), (self._settings.requests, tasks.shards)]
            assignment = ConsumerProtocolMemberAssignment(0, partitions, msgspec.json.encode(tasks))
            encoded[member] = assignment.encode()
        return encoded
