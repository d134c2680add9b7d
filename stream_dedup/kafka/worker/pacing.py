"""Takes a backlog oldest first, across the input partitions that one worker holds.

A partition that ran ahead would move the clock, and expire originals before their copies came.
"""

import asyncio
import math
import time
from contextlib import suppress
from typing import NamedTuple

from stream_dedup.kafka.client.topic import Record

_LONGEST_LEAD_MS = 86_400_000
_PATIENCE_SECONDS = 10  # with a partition that has stopped moving


class _Place(NamedTuple):
    reached: float  # the greatest timestamp so far, so that disorder cannot shred the batches
    until: float


class Pacer:
    def __init__(self, window_ms: int | None) -> None:
        # With no lead at all, every record would take a transaction of its own.
        self._lead = min((window_ms or math.inf) / 20, _LONGEST_LEAD_MS)
        self._places: dict[int, _Place] = {}
        self._moved = asyncio.Event()

    def enter(self, partition: int) -> None:
        """The others wait until it has read something, or has found nothing to read."""
        self._set(partition, -math.inf)

    def leave(self, partition: int) -> None:
        if self._places.pop(partition, None):
            self._wake()

    async def admit(self, partition: int, records: list[Record]) -> int:
        """Waits for the partition's turn, and says how many of the records may go."""
        now = time.time() * 1000  # a timestamp in the future must not wait for ever
        before = self._places[partition].reached if partition in self._places else -math.inf
        reached = max(before, min(records[0].timestamp, now))
        self._set(partition, reached)
        while reached > (horizon := self._horizon(partition)):
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._moved.wait()
            self._places[partition] = _Place(reached, time.monotonic() + _PATIENCE_SECONDS)
        if horizon >= now:
            return len(records)
        later = (at for at, record in enumerate(records) if record.timestamp > horizon)
        return next(later, len(records))

    def _horizon(self, partition: int) -> float:
        now = time.monotonic()
        others = (
            place.reached
            for number, place in self._places.items()
            if number != partition and place.until > now
        )
        return min(others, default=math.inf) + self._lead

    def _set(self, partition: int, reached: float) -> None:
        self._places[partition] = _Place(reached, time.monotonic() + _PATIENCE_SECONDS)
        self._wake()

    def _wake(self) -> None:
        self._moved.set()
        self._moved = asyncio.Event()
