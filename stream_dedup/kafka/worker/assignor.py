"""Shares out partitions evenly, and leaves each with the worker that has the best claim on it."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)


class Claim(NamedTuple):
    """The greater wins. `position` is how far a worker's copy of a shard is into the changelog."""

    position: int
    running: bool


Claims = dict[str, dict[int, Claim]]
"""One worker's, by topic and partition."""


class _Candidate(msgspec.Struct):
    """What a member tells the group's leader, as JSON."""

    worker: str
    claims: Claims


class Assignor:
    """After each assignment, `workers` has the transactional id of every member."""

    name = "stream-dedup-2"  # the broker keeps apart members whose assignors differ

    def __init__(self, shard_topic: str, worker: str, claims: Callable[[], Claims]) -> None:
        self.workers: frozenset[str] = frozenset()
        self._shard_topic, self._worker, self._claims = shard_topic, worker, claims

    def metadata(self, topics: Iterable[str]) -> Any:
        candidate = msgspec.json.encode(_Candidate(self._worker, self._claims()))
        return ConsumerProtocolMemberMetadata(0, list(topics), candidate)

    def assign(self, cluster: Any, members: Mapping[str, Any]) -> dict[str, Any]:
        candidates = {
            member: msgspec.json.decode(metadata.user_data, type=_Candidate)
            for member, metadata in sorted(members.items())
        }
        workers = msgspec.json.encode([each.worker for each in candidates.values()])
        topics = {topic for metadata in members.values() for topic in metadata.subscription}
        owners: dict[str, dict[int, str]] = {}
        load: Counter[str] = Counter()
        # Shards first, so that an odd input partition goes to a worker with fewer of them.
        for topic in sorted(topics, key=lambda topic: (topic != self._shard_topic, topic)):
            partitions = sorted(cluster.partitions_for_topic(topic) or ())
            # A topic that has just come to match a pattern may not be known to all yet.
            readers = [member for member in candidates if topic in members[member].subscription]
            readers.sort(key=load.__getitem__)
            claims = {member: candidates[member].claims.get(topic, {}) for member in readers}
            owners[topic] = share_out(partitions, claims)
            load.update(owners[topic].values())
        return {
            member: ConsumerProtocolMemberAssignment(
                0,
                [(t, [n for n, owner in owners[t].items() if owner == member]) for t in owners],
                workers,
            )
            for member in members
        }

    def on_assignment(self, assignment: Any) -> None:
        self.workers = msgspec.json.decode(assignment.user_data, type=frozenset[str])


def share_out(
    partitions: Sequence[int], claims: Mapping[str, Mapping[int, Claim]]
) -> dict[int, str]:
    """Each partition's owner. No member gets two more than another; earlier ones win ties."""
    share, spare = divmod(len(partitions), len(claims))
    counts = dict.fromkeys(claims, 0)

    def has_room(member: str) -> bool:
        over = sum(count > share for count in counts.values())
        return counts[member] < share + (over < spare)

    def claimants(partition: int) -> list[str]:
        return [member for member in claims if partition in claims[member]]

    owners = {}
    # A worker with too many keeps those that nobody else holds. The unclaimed go last.
    for partition in sorted(partitions, key=lambda n: len(claimants(n)) or len(claims) + 1):
        if able := list(filter(has_room, claimants(partition))):
            owners[partition] = max(able, key=lambda member: claims[member][partition])
            counts[owners[partition]] += 1
    for partition in partitions:
        if partition not in owners:
            owners[partition] = min(counts, key=counts.__getitem__)
            counts[owners[partition]] += 1
    return owners
