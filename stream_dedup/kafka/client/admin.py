"""Looking at topics and a group's offsets, and creating and trimming topics."""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.protocol.admin import (
    CreateTopicsRequest,
    DeleteRecordsRequest,
    DescribeConfigsRequest,
)
from aiokafka.protocol.offset import OffsetRequest

from stream_dedup.kafka.client.cluster import GROUP, Cluster, by_topic
from stream_dedup.kafka.client.codes import RETRIABLE, BrokerError, Code, check, code_name
from stream_dedup.kafka.client.protocol import (
    NO_TAGS,
    OffsetFetch,
    OffsetForLeaderEpoch,
    TopicIdMetadata,
    tagged,
)
from stream_dedup.kafka.client.settings import Address, brokers_in
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.kafka.errors import TopicError, UnsupportedRequestError

Offsets = dict[TopicPartition, int]

_TOPIC_RESOURCE = 2
_RECHECK_SECONDS = 2
_UNKNOWN = Code.UNKNOWN_TOPIC_OR_PARTITION
_NOT_PERMITTED = (
    Code.TOPIC_AUTHORIZATION_FAILED,
    Code.CLUSTER_AUTHORIZATION_FAILED,
    Code.POLICY_VIOLATION,
    Code.UNSUPPORTED_VERSION,
)


class ForbiddenSettingError(TopicError):
    """The cluster will not create a topic with these settings."""


class Committed(NamedTuple):
    offset: int
    metadata: str
    leader_epoch: int
    """That of the record before the offset, or -1 if it is not known."""


async def topic_names(cluster: Cluster) -> list[str]:
    """Lists the topics that this user may see, except Kafka's internal ones."""
    metadata = await cluster.retry(lambda: cluster.metadata(None))
    return [name for code, name, is_internal, _ in metadata.topics if not (code or is_internal)]


async def describe(cluster: Cluster, names: Collection[str]) -> dict[str, Topic]:
    """Describes those of the topics that exist, as far as one broker knows."""
    return await cluster.retry(lambda: _describe(cluster, names, None))


async def _describe(
    cluster: Cluster, names: Collection[str], broker: Address | None
) -> dict[str, Topic]:
    replicas, topics = {}, {}
    for code, name, _, partitions in (await cluster.metadata(names, broker)).topics:
        if code != _UNKNOWN:
            check(code, name)
            replicas[name] = [len(nodes) for _, _, _, nodes, *_ in partitions]
    request = DescribeConfigsRequest([(_TOPIC_RESOURCE, name, None) for name in replicas])
    for code, _, _, name, entries in (await cluster.send(request, broker)).resources:
        check(code, name)
        config = {key: value for key, value, *_ in entries if value is not None}
        # The least, since a partition that is being moved lists its old and its new replicas.
        topics[name] = Topic(name, len(replicas[name]), config, min(replicas[name], default=1))
    return topics


async def describe_expected(cluster: Cluster, names: Collection[str]) -> dict[str, Topic]:
    """As `describe`, but a topic is missing only if, a moment later, every broker says so.

    A broker that has just started, or is cut off from the controller, may not know a topic yet.
    """
    topics = await describe(cluster, names)
    if missing := [name for name in names if name not in topics]:
        await asyncio.sleep(_RECHECK_SECONDS)

        async def ask_every_broker() -> None:
            for broker in brokers_in(await cluster.metadata([])).values():
                topics.update(await _describe(cluster, missing, broker))

        await cluster.retry(ask_every_broker)
    return topics


async def require(cluster: Cluster, name: str, advice: str) -> Topic:
    """Raises TopicError, with the advice, if the topic does not exist."""
    if not (topic := (await describe_expected(cluster, [name])).get(name)):
        raise TopicError(f"topic {name} does not exist; {advice}")
    return topic


async def topic_id(cluster: Cluster, name: str) -> str | None:
    """Returns the id that Kafka gave the topic, or None if the cluster has no topic ids."""

    async def attempt() -> str | None:
        request = TopicIdMetadata([((0, 0), name, NO_TAGS)], False, False, False)
        [(code, _, halves)] = (await cluster.send(request)).topics
        check(code, name)
        return "".join(f"{half % 2**64:016x}" for half in halves) if any(halves) else None

    with suppress(UnsupportedRequestError):
        return await cluster.retry(attempt)
    return None


async def create(cluster: Cluster, topic: Topic, *, validate_only: bool = False) -> None:
    """Creates a topic, unless it exists already. With `validate_only` it only checks."""
    wanted = topic.name, topic.partitions, topic.replicas, (), [*topic.config.items()]
    request = CreateTopicsRequest([wanted], cluster.client.request_timeout_ms, validate_only)

    async def attempt() -> None:
        metadata = await cluster.metadata([])
        response = await cluster.send(request, brokers_in(metadata).get(metadata.controller_id))
        [(_, code, message)] = response.topic_errors
        if code in RETRIABLE or code == Code.TOPIC_AUTHORIZATION_FAILED:
            check(code, topic.name)
        if code and code != Code.TOPIC_ALREADY_EXISTS:
            is_setting = code in (Code.POLICY_VIOLATION, Code.INVALID_CONFIG)
            raise (ForbiddenSettingError if is_setting else TopicError)(
                f"cannot create topic {topic.name}: {message or code_name(code)}"
            )
        if not (validate_only or await describe(cluster, [topic.name])):
            check(_UNKNOWN, topic.name)  # the brokers have yet to hear of it

    await cluster.retry(attempt)


async def trim(cluster: Cluster, partition: TopicPartition, before: int) -> bool:
    """Deletes the records before an offset. False if the cluster does not let this user."""
    topics = [(partition.topic, [(partition.partition, before)])]

    async def attempt() -> None:
        [leader] = await cluster.leaders([partition])
        request = DeleteRecordsRequest(topics, cluster.client.request_timeout_ms)
        [(_, [(_, _, code, *_)], *_)] = (await cluster.send(request, leader)).topics
        check(code, partition.topic)

    try:
        await cluster.retry(attempt)
    except BrokerError as error:
        if error.code in _NOT_PERMITTED:
            return False
        raise
    except UnsupportedRequestError:
        return False
    return True


async def first_offsets(cluster: Cluster, partitions: Collection[TopicPartition]) -> Offsets:
    return await _list_offsets(cluster, partitions, -2)


async def end_offsets(
    cluster: Cluster, partitions: Collection[TopicPartition], *, stable: bool = True
) -> Offsets:
    """Returns each last stable offset, or without `stable` each high watermark."""
    return await _list_offsets(cluster, partitions, -1, stable)


async def ends_before(cluster: Cluster, offsets: Offsets) -> Offsets:
    """Returns the high watermarks that are lower than the given offsets, after a second look."""
    for pause in (0, recheck_seconds(cluster)):
        await asyncio.sleep(pause)
        ends = await end_offsets(cluster, offsets, stable=False)
        if not (short := {at: end for at, end in ends.items() if end < offsets[at]}):
            break
    return short


def recheck_seconds(cluster: Cluster) -> float:
    """How long a broker that wakes from a pause may still answer as a partition's leader."""
    return _RECHECK_SECONDS if len(cluster.client.known.brokers) > 1 else 0


async def _list_offsets(
    cluster: Cluster, partitions: Collection[TopicPartition], which: int, stable: bool = True
) -> Offsets:
    def request(led: list[TopicPartition]) -> Any:
        return OffsetRequest(-1, int(stable), by_topic((p, (p.partition, which)) for p in led))

    answers = await cluster.send_to_leaders(partitions, request)
    return {partition: offset for partition, (_, _, offset) in answers.items()}


async def epoch_ends(
    cluster: Cluster, epochs: Mapping[TopicPartition, int]
) -> dict[TopicPartition, tuple[int, int]]:
    """Returns the latest leader epoch up to the given one, and the offset at which it ends.

    Partitions are left out if their leader does not know the epoch.
    """

    def request(led: list[TopicPartition]) -> Any:
        return OffsetForLeaderEpoch(-1, by_topic((p, (p.partition, -1, epochs[p])) for p in led))

    with suppress(UnsupportedRequestError):
        answers = await cluster.send_to_leaders(epochs, request)
        return {at: (epoch, end) for at, (_, epoch, end) in answers.items() if end >= 0}
    return {}


async def committed(
    cluster: Cluster, group: str, partitions: Collection[TopicPartition], *, stable: bool = True
) -> dict[TopicPartition, Committed]:
    """The group's offsets, for those of the partitions that have one.

    If `stable`, it waits until no transaction has an offset pending for any of them.
    """

    def accept(response: Any) -> dict[TopicPartition, Committed]:
        check(response.error_code, group)
        found = {}
        for topic, rows, _ in response.topics:
            for number, offset, epoch, metadata, code, _ in rows:
                check(code, group if code == Code.GROUP_AUTHORIZATION_FAILED else topic)
                if offset >= 0:
                    found[TopicPartition(topic, number)] = Committed(offset, metadata or "", epoch)
        return found

    topics = tagged(by_topic((each, each.partition) for each in partitions))
    return await cluster.send_to_coordinator(
        GROUP, group, OffsetFetch(group, topics, stable), accept
    )
