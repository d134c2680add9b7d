"""The requests of Kafka's classic consumer group protocol."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from aiokafka.protocol.group import (
    HeartbeatRequest,
    JoinGroupRequest,
    LeaveGroupRequest,
    SyncGroupRequest,
)

from stream_dedup.kafka.client.cluster import GROUP, Cluster
from stream_dedup.kafka.client.codes import Code, check
from stream_dedup.kafka.client.producer import Member
from stream_dedup.kafka.client.settings import ClientSettings

Assign = Callable[[Mapping[str, bytes]], Mapping[str, bytes]]
"""Turns each member's subscription into its assignment. Only the group's leader calls it."""

# Under this type the broker keeps the offsets of subscribed topics, and lag tools show the members.
_PROTOCOL_TYPE = "consumer"
_LEAVE_SECONDS = 2
_MUST_JOIN = (
    Code.MEMBER_ID_REQUIRED,
    Code.UNKNOWN_MEMBER_ID,
    Code.ILLEGAL_GENERATION,
    Code.REBALANCE_IN_PROGRESS,
)


class Group:
    """One member of a group. It keeps its member id from one `Cluster` to the next.

    The broker admits only members that name the same `protocol`.
    """

    def __init__(self, name: str, protocol: str) -> None:
        self.member = Member()
        self._name, self._protocol = name, protocol

    async def join(self, cluster: Cluster, subscription: bytes, assign: Assign) -> bytes | None:
        """Returns this member's assignment, or None if it has to join again."""
        timeout, protocols = cluster.client.session_timeout_ms, [(self._protocol, subscription)]
        request = JoinGroupRequest(
            self._name, timeout, timeout, self.member.id, None, _PROTOCOL_TYPE, protocols
        )
        joined = await self._send(cluster, request)
        if joined.error_code in (Code.NONE, Code.MEMBER_ID_REQUIRED):
            self.member = Member(joined.generation_id, joined.member_id)
        if joined.error_code:
            return None
        is_leader = joined.leader_id == joined.member_id
        assignments = assign({each[0]: each[-1] for each in joined.members}) if is_leader else {}
        request = SyncGroupRequest(self._name, *self.member, None, [*assignments.items()])
        synced = await self._send(cluster, request)
        return None if synced.error_code else bytes(synced.member_assignment)

    async def heartbeat(self, cluster: Cluster) -> bool:
        """Returns False if the member has to join again."""
        response = await self._send(cluster, HeartbeatRequest(self._name, *self.member))
        return not response.error_code

    async def leave(self, client: ClientSettings) -> None:
        """Tries briefly. If that fails, the session times out."""
        with suppress(Exception), Cluster(client) as cluster:
            async with asyncio.timeout(_LEAVE_SECONDS):
                if self.member.id:
                    await self._send(cluster, LeaveGroupRequest(self._name, self.member.id))

    async def _send(self, cluster: Cluster, request: Any) -> Any:
        def accept(response: Any) -> Any:
            if response.error_code == Code.UNKNOWN_MEMBER_ID:
                self.member = Member()
            if response.error_code not in _MUST_JOIN:
                check(response.error_code, self._name)
            return response

        return await cluster.send_to_coordinator(GROUP, self._name, request, accept)
