"""Topics and offsets. The admin client returns most errors, and here they are raised."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic, RecordsToDelete
from aiokafka.admin.config_resource import ConfigResource

from stream_dedup.kafka.client.connections import close_quietly, diagnose
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import TopicError


class Cluster:
    def __init__(self, admin: Any) -> None:
        self._admin = admin

    async def ask(self, request: Any, coordinator_of: str | None = None) -> Any:
        """For a request that the admin client has no method for: to any broker, or a group's."""
        node = await self._admin.find_coordinator(coordinator_of) if coordinator_of else None
        return await self._admin._send_request(request, node)

    async def describe(self, names: Collection[str]) -> dict[str, Topic]:
        """Those of the topics that exist."""
        counts = {}
        for topic in await self._admin.describe_topics(list(names)):
            if topic["error_code"] != errors.UnknownTopicOrPartitionError.errno:
                _check(topic["error_code"], topic["topic"])
                counts[topic["topic"]] = len(topic["partitions"])
        topics = {}
        for response in await self._admin.describe_configs(
            [ConfigResource("topic", name) for name in counts]
        ):
            for code, _, _, name, entries in response.resources:
                _check(code, name)
                config = {key: value for key, value, *_ in entries if value is not None}
                topics[name] = Topic(name, counts[name], config)
        return topics

    async def create(self, topic: Topic, replication_factor: int | None) -> Topic:
        """Returns the topic as it is, which is another's if another was quicker."""
        request = NewTopic(topic.name, topic.partitions, 1, topic_configs=dict(topic.config))
        request.replication_factor = replication_factor or -1  # the constructor refuses -1
        [(_, code, message)] = (await self._admin.create_topics([request])).topic_errors
        error = errors.for_code(code)
        if error.retriable or error is errors.TopicAuthorizationFailedError:
            _check(code, topic.name)
        if code and error is not errors.TopicAlreadyExistsError:
            raise TopicError(f"cannot create topic {topic.name}: {message or error.__name__}")
        while not (found := await self.describe([topic.name])):
            await asyncio.sleep(0.05)
        return found[topic.name]

    async def committed(
        self, group: str, partitions: Collection[TopicPartition]
    ) -> dict[TopicPartition, int]:
        """The group's offsets, for those of the partitions that have one."""
        found: dict[TopicPartition, Any] = {}
        # A coordinator that is still loading answers with nothing, which must not pass for "none".
        while True:
            try:
                found = await self._admin.list_consumer_group_offsets(group, None, list(partitions))
            except errors.GroupAuthorizationFailedError:
                raise errors.GroupAuthorizationFailedError(group) from None
            except errors.GroupCoordinatorNotAvailableError:
                pass
            if found.keys() == set(partitions):
                return {partition: at.offset for partition, at in found.items() if at.offset >= 0}
            await asyncio.sleep(0.1)

    async def trim(self, partition: TopicPartition, before: int) -> None:
        try:
            await self._admin.delete_records({partition: RecordsToDelete(before)})
        except errors.TopicAuthorizationFailedError:
            raise errors.TopicAuthorizationFailedError(partition.topic) from None


@asynccontextmanager
async def open_cluster(client: ClientSettings) -> AsyncIterator[Cluster]:
    """For a few requests, under one deadline. Raises AccessError for wrong credentials."""
    admin = AIOKafkaAdminClient(**client.arguments())
    try:
        try:
            async with asyncio.timeout(client.deadline):
                await admin.start()
        except errors.KafkaConnectionError:
            raise await diagnose(client) from None
        async with asyncio.timeout(client.deadline):
            yield Cluster(admin)
    finally:
        await close_quietly(admin.close())


def _check(code: int, topic: str) -> None:
    if code:
        raise errors.for_code(code)(topic)
