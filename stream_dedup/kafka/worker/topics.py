"""A pipeline's topics: finding them, creating them, and refusing those that would lose records."""

import logging
from collections.abc import Collection, Mapping
from typing import NamedTuple

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client.admin import ForbiddenSettingError
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.codes import BrokerError, Code
from stream_dedup.kafka.client.retrying import RetriableError
from stream_dedup.kafka.client.topic import NO_TIME_LIMIT, Topic
from stream_dedup.kafka.errors import PipelineError, TopicError
from stream_dedup.kafka.worker.formats import PipelineMetadata
from stream_dedup.kafka.worker.settings import WorkerSettings

log = logging.getLogger(__name__)

_MESSAGE_BYTES = 1_000_000  # what the internal topics must take
_HEADROOM = 2**18  # for a verdict or a cause, and the ids in them
_LARGEST_MESSAGE = 90 * 2**20  # a broker takes no request over 100 MB
_SEGMENT_BYTES = 64 * 2**20
# A backlog carries old timestamps, so these must not expire by time.
_PERMANENT = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
# A relay repeats an unanswered request long before it expires.
_TRANSIENT = {"cleanup.policy": "delete", "retention.ms": "600000"}
_TIME_LIMITS = [f"message.timestamp.{which}.max.ms" for which in ("before", "after", "difference")]
# What it costs to do without each setting that a cluster may forbid.
_COSTS = {
    "segment.bytes": "its trimmed records leave the disk later",
    "max.message.bytes": "larger records are rejected, and their rejects may have no payload",
    "message.timestamp.type": "its records may get other timestamps",
    "retention.ms": "its records expire as the cluster's defaults say",
    "retention.bytes": "its records expire as the cluster's defaults say",
    "delete.retention.ms": "its tombstones expire as the cluster's defaults say",
    "min.insync.replicas": "a write needs as many replicas as the cluster's defaults say",
    **dict.fromkeys(_TIME_LIMITS, "records with outlying timestamps are rejected, or restamped"),
}


class Topics(NamedTuple):
    """The topics of a pipeline, by role, with their current settings."""

    inputs: dict[str, Topic]
    output: Topic
    rejects: Topic
    requests: Topic
    replies: Topic
    changelog: Topic
    dropped: Topic | None = None


def _names(settings: WorkerSettings) -> list[str]:
    return [name for role in Topics._fields[1:] if (name := getattr(settings, role))]


async def find_inputs(
    cluster: Cluster, settings: WorkerSettings, known: Collection[str] | None = None
) -> dict[str, Topic]:
    """Describes the input topics. A running worker passes those that it reads as `known`."""
    is_running = known is not None
    names = list(settings.inputs)
    if settings.input_pattern:
        names += sorted(set(filter(settings.reads, await admin.topic_names(cluster))) - {*names})
    found = await admin.describe_expected(cluster, names)
    for name in settings.inputs:
        if name not in found and is_running:
            raise TopicError(f"topic {name} was deleted while the worker was running")
        if name not in found:
            raise TopicError(f"input topic {name} does not exist; create it, or fix --input")
    if not (found or is_running):
        raise RetriableError("no topic matches --input-pattern")
    may_be_compacted = settings.options.mode != "filter" or settings.allow_compacted
    for topic in found.values():
        # A topic that turns compacted under a running worker is no reason to stop it.
        if topic.compacted and not may_be_compacted and topic.name not in (known or ()):
            raise TopicError(
                f"input topic {topic.name} is compacted, and filter mode would drop a key's return "
                "to an earlier value, leaving the output with the wrong one; "
                "use --mode tag, or accept that with --allow-compacted"
            )
    return {name: found[name] for name in names if name in found}


async def find_topics(cluster: Cluster, settings: WorkerSettings, before: Topics) -> Topics:
    """Describes a running pipeline's topics again. Raises TopicError if one was deleted."""
    inputs = await find_inputs(cluster, settings, before.inputs)
    found = await admin.describe_expected(cluster, _names(settings))
    if gone := [name for name in _names(settings) if name not in found]:
        raise TopicError(f"topic {gone[0]} was deleted while the worker was running")
    return Topics(inputs, *(found[name] for name in _names(settings)))


async def topic_ids(cluster: Cluster, *names: str) -> dict[str, str | None]:
    return {name: await admin.topic_id(cluster, name) for name in names}


async def check_not_recreated(
    cluster: Cluster, settings: WorkerSettings, ids: Mapping[str, str | None]
) -> None:
    """Raises PipelineError if a topic's id has changed, which makes its offsets meaningless."""
    for name, now in (await topic_ids(cluster, *ids)).items():
        if now and ids[name] not in (now, None):
            advice = "Start the worker again" if settings.reads(name) else settings.how_to_reset
            raise PipelineError(f"topic {name} was recreated. {advice}")


async def create_topics(
    cluster: Cluster,
    settings: WorkerSettings,
    inputs: dict[str, Topic],
    metadata: PipelineMetadata | None,
) -> Topics:
    """Creates the missing topics. Raises PipelineError if one named in `metadata` is missing."""
    wanted = _wanted(settings, inputs.values())
    needed = [name for name in settings.internal_topics if metadata and name in metadata.topic_ids]
    found = await admin.describe_expected(cluster, needed)
    if gone := [name for name in needed if name not in found]:
        raise PipelineError(f"internal topic {gone[0]} was deleted. {settings.how_to_reset}")
    for topic in wanted:
        try:
            if not (existing := await admin.describe(cluster, [topic.name])):
                await _create(cluster, topic, settings)
                existing = await admin.describe_expected(cluster, [topic.name])
        except (TopicError, BrokerError) as error:
            is_refusal = (
                isinstance(error, TopicError) or error.code == Code.TOPIC_AUTHORIZATION_FAILED
            )
            if not (is_refusal and topic.name == settings.dropped):
                raise
            raise TopicError(
                f"filter mode keeps what it drops in topic {topic.name}, which this user cannot "
                f"create or use ({error}). Create it with {topic.partitions} partitions and the "
                "input's retention and grant Write and DescribeConfigs, or give --dropped none"
            ) from None
        found |= existing
        if topic.name in settings.internal_topics:
            _check_internal(found[topic.name], topic, settings)
    return Topics(inputs, *(found[name] for name in _names(settings)))


async def _create(cluster: Cluster, topic: Topic, settings: WorkerSettings) -> None:
    """Creates a topic, leaving out the optional settings that the cluster's policy forbids."""

    async def allows(config: dict[str, str]) -> bool:
        try:
            trial = Topic(topic.name, topic.partitions, config, topic.replicas)
            await admin.create(cluster, trial, validate_only=True)
        except ForbiddenSettingError:
            return False
        return True

    is_permanent = topic.name in (settings.metadata_topic, settings.changelog)
    required = settings.topic_config.keys() | (_PERMANENT.keys() if is_permanent else set())
    config = dict(topic.config)
    if not await allows(config):
        allowed = {k: v for k, v in config.items() if k in required or k not in _COSTS}
        for name in config.keys() - allowed.keys() if await allows(allowed) else ():
            values = [config[name]]
            if name == "max.message.bytes":
                values += [
                    str(2**power) for power in range(26, 20, -1) if 2**power < int(values[0])
                ]
            for value in values:
                if await allows(allowed | {name: value}):
                    allowed[name] = value
                    break
            if allowed.get(name) != config[name]:
                forbidden = f"{name}={config[name]}"
                log.warning("the cluster forbids %s on %s: %s", forbidden, topic.name, _COSTS[name])
        config = allowed
    await admin.create(cluster, Topic(topic.name, topic.partitions, config, topic.replicas))
    log.info("created topic %s", topic.name)


def _wanted(settings: WorkerSettings, inputs: Collection[Topic]) -> list[Topic]:
    def most(name: str) -> dict[str, str]:
        """The most generous of the inputs' settings, where -1 is no limit."""
        values = [int(topic.config[name]) for topic in inputs if name in topic.config]
        return {name: str(-1 if -1 in values else max(values))} if values else {}

    input_bytes = max(topic.max_bytes for topic in inputs)
    if settings.options.mode == "feed":
        output = {"cleanup.policy": "compact"}
    else:
        policies = {topic.config.get("cleanup.policy", "delete") for topic in inputs}
        output = {
            "cleanup.policy": policies.pop() if len(policies) == 1 else "delete",
            "max.message.bytes": str(min(input_bytes + _HEADROOM, _LARGEST_MESSAGE)),
            "message.timestamp.type": "CreateTime",
        }
        output |= most("retention.ms") | most("retention.bytes")
        if any(topic.config.get("cleanup.policy") == "compact" for topic in inputs):
            output |= {"retention.ms": "-1", "retention.bytes": "-1"}  # that input ignores its own
        output |= most("message.timestamp.after.max.ms")
    output |= most("delete.retention.ms")
    # The input's limit applies to compressed batches, so its records may be far larger.
    largest = min(max(input_bytes, settings.options.max_record_bytes) + _HEADROOM, _LARGEST_MESSAGE)
    any_time = {name: NO_TIME_LIMIT for name in _TIME_LIMITS if most(name)}
    rejects = _PERMANENT | any_time | {"max.message.bytes": str(largest)}
    # The broker's own limit may be lower than Kafka's default. Trimming frees whole segments.
    roomy = {"max.message.bytes": str(2**20)}
    changelog = _PERMANENT | roomy | {"segment.bytes": str(_SEGMENT_BYTES)}
    given = settings.topic_config
    harmless = {name: value for name, value in given.items() if name not in _PERMANENT | roomy}
    rejects |= {name: value for name, value in given.items() if name != "cleanup.policy"}
    dropped = output | given | {"cleanup.policy": "delete"}
    count = max(topic.partitions for topic in inputs)
    replicas = settings.replication_factor or max(topic.replicas for topic in inputs)
    # A topic that needs more replicas than it has takes no writes.
    in_sync = {k: str(min(int(v), replicas)) for k, v in most("min.insync.replicas").items()}
    return [
        Topic(name, partitions, in_sync | config, replicas)
        for name, partitions, config in (
            (settings.metadata_topic, 1, _PERMANENT | harmless),
            (settings.requests, settings.shards, _TRANSIENT | roomy | harmless),
            (settings.replies, settings.shards, _TRANSIENT | roomy | harmless),
            (settings.changelog, settings.shards, changelog | harmless),
            (settings.rejects, 1, rejects),
            (settings.output, count, output | given),
            (settings.dropped, count, dropped),
        )
        if name
    ]


def _check_internal(topic: Topic, wanted: Topic, settings: WorkerSettings) -> None:
    if topic.partitions != wanted.partitions:
        raise TopicError(
            f"internal topic {topic.name} has {topic.partitions} partitions, and with "
            f"--shards {settings.shards} it needs {wanted.partitions}. {settings.how_to_reset}"
        )
    is_permanent = topic.name in (settings.metadata_topic, settings.changelog)
    for name, value in (_PERMANENT if is_permanent else {"cleanup.policy": "delete"}).items():
        if topic.config.get(name, value) != value:
            raise TopicError(
                f"internal topic {topic.name} could lose records; set {name}={value} on it"
            )
    if topic.name != settings.metadata_topic and topic.max_bytes < _MESSAGE_BYTES:
        raise TopicError(
            f"set max.message.bytes and segment.bytes to {_MESSAGE_BYTES} or more on {topic.name}"
        )
