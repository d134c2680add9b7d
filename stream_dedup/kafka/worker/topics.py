"""A pipeline's topics: finding them, creating them, and refusing those that would lose records."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.protocol import topic_id
from stream_dedup.kafka.client.topic import NO_TIME_LIMIT, Topic
from stream_dedup.kafka.errors import PipelineError, TopicError
from stream_dedup.kafka.worker.settings import WorkerSettings

log = logging.getLogger(__name__)

_HEADROOM = 2**18  # for a sketch or a verdict, and the ids in them
_LARGEST_MESSAGE = 90 * 2**20  # a broker takes no request over 100 MB
_SEGMENT_BYTES = 64 * 2**20  # trimming frees whole segments
_LIKE_THE_INPUT = ("cleanup.policy", "retention.ms", "message.timestamp.after.max.ms")
# A backlog carries old timestamps, so nothing of ours may expire by time.
_KEPT = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}


class Topics(NamedTuple):
    input: Topic
    output: Topic
    rejects: Topic
    sketched: Topic
    changelog: Topic


def _names(settings: WorkerSettings) -> list[str]:
    return [getattr(settings, role) for role in Topics._fields]


async def find_input(cluster: Cluster, settings: WorkerSettings) -> Topic:
    topic = (await cluster.describe([settings.input])).get(settings.input)
    if not topic:
        raise TopicError(f"input topic {settings.input} does not exist; create it, or fix --input")
    if topic.compacted and settings.options.mode == "filter" and not settings.allow_compacted:
        raise TopicError(
            f"input topic {topic.name} is compacted, and filter mode would drop a key's return to "
            "an earlier value, leaving the output with the wrong one; "
            "use --mode tag, or accept that with --allow-compacted"
        )
    return topic


async def find_topics(cluster: Cluster, settings: WorkerSettings) -> Topics:
    """For a pipeline that is running, and so has them all."""
    found = await cluster.describe(_names(settings))
    if gone := [name for name in _names(settings) if name not in found]:
        raise TopicError(f"topic {gone[0]} was deleted while the worker was running")
    return Topics(*(found[name] for name in _names(settings)))


async def topic_ids(cluster: Cluster, *names: str) -> dict[str, str | None]:
    return {name: await topic_id(cluster, name) for name in names}


async def check_not_recreated(
    cluster: Cluster, settings: WorkerSettings, ids: Mapping[str, str | None]
) -> None:
    """Its offsets would mean other records now."""
    for name, now in (await topic_ids(cluster, *ids)).items():
        if now and ids[name] not in (now, None):
            raise PipelineError(f"topic {name} was recreated. {settings.how_to_reset}")


async def create_topics(
    cluster: Cluster, settings: WorkerSettings, source: Topic, *, established: bool
) -> Topics:
    """Creates what is missing. An established pipeline cannot do without its internal topics."""
    wanted = _wanted(settings, source)
    found = await cluster.describe([topic.name for topic in wanted])
    if established and (gone := [n for n in settings.internal_topics if n not in found]):
        raise PipelineError(f"internal topic {gone[0]} was deleted. {settings.how_to_reset}")
    for topic in wanted:
        if topic.name not in found:
            found[topic.name] = await cluster.create(topic, settings.replication_factor)
            log.info("created topic %s", topic.name)
        if topic.name in settings.internal_topics:
            _check_internal(found[topic.name], topic, settings)
    found[source.name] = source
    return Topics(*(found[name] for name in _names(settings)))


def _wanted(settings: WorkerSettings, source: Topic) -> list[Topic]:
    # The input's limit applies to compressed batches, so its records may be far larger.
    largest = max(source.max_bytes, settings.options.max_record_bytes) + _HEADROOM
    largest = min(largest, _LARGEST_MESSAGE)
    roomy = _KEPT | {
        "max.message.bytes": str(largest),
        "segment.bytes": str(max(largest, _SEGMENT_BYTES)),
    }
    any_time = {
        name: NO_TIME_LIMIT
        for name in ("message.timestamp.before.max.ms", "message.timestamp.after.max.ms")
        if name in source.config
    }
    if settings.options.mode == "feed":
        output = {"cleanup.policy": "compact"}
    else:
        output = {name: source.config[name] for name in _LIKE_THE_INPUT if name in source.config}
        output["max.message.bytes"] = str(min(source.max_bytes + _HEADROOM, _LARGEST_MESSAGE))
        output["message.timestamp.type"] = "CreateTime"
    return [
        Topic(settings.charter, 1, _KEPT),
        Topic(settings.sketched, settings.shards, roomy),
        Topic(settings.changelog, settings.shards, roomy | {"max.message.bytes": str(2**20)}),
        Topic(settings.rejects, 1, roomy | any_time),
        Topic(settings.output, source.partitions, output),
    ]


def _check_internal(topic: Topic, wanted: Topic, settings: WorkerSettings) -> None:
    if topic.partitions != wanted.partitions:
        raise TopicError(
            f"internal topic {topic.name} has {topic.partitions} partitions, and with "
            f"--shards {settings.shards} it needs {wanted.partitions}. {settings.how_to_reset}"
        )
    for name, value in _KEPT.items():
        if topic.config.get(name, value) != value:
            raise TopicError(
                f"internal topic {topic.name} could lose records; set {name}={value} on it"
            )
    if topic.name == settings.changelog and topic.max_bytes < wanted.max_bytes:
        raise TopicError(f"set max.message.bytes={wanted.max_bytes} or more on topic {topic.name}")
