"""Takes a backlog oldest first, across the input partitions that one worker holds.

A partition that ran ahead would move the clock, and expire originals before their copies came.
"""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import dataclass

from stream_dedup.kafka.client.topic import Record

_LONGEST_LEAD_MS = 86_400_000
_PATIENCE_SECONDS = 10  # with a partition that has stopped moving


@dataclass
class _Place:
    until: float
    reached: float = -math.inf  # the greatest timestamp yet, so that disorder cannot shred batches


class Pacer:
    def __init__(self, window_ms: int | None) -> None:
        # With no lead at all, every record would take a transaction of its own.
        self._lead = min((window_ms or math.inf) / 20, _LONGEST_LEAD_MS)
        self._places: dict[int, _Place] = {}
        self._moved = asyncio.Event()

    def keep_place(self, partition: int) -> None:
        """The partition is starting, or getting on. The others wait for it a while longer."""
        until = time.monotonic() + _PATIENCE_SECONDS
        self._places.setdefault(partition, _Place(until)).until = until

    def leave(self, partition: int) -> None:
        if self._places.pop(partition, None):
            self._wake()

    async def admit(self, partition: int, records: list[Record]) -> int:
        """Waits for the partition's turn, and says how many of the records may go."""
        if partition not in self._places:
            self.keep_place(partition)
        now = time.time() * 1000  # a timestamp in the future must not wait for ever
        place = self._places[partition]
        place.reached = max(place.reached, min(records[0].timestamp, now))
        self._wake()
        while place.reached > (horizon := self._horizon(place)):
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._moved.wait()
            self.keep_place(partition)
        if horizon >= now:
            return len(records)
        later = (at for at, record in enumerate(records) if record.timestamp > horizon)
        return next(later, len(records))

    def _horizon(self, own: _Place) -> float:
        now = time.monotonic()
        others = (p.reached for p in self._places.values() if p is not own and p.until > now)
        return min(others, default=math.inf) + self._lead

    def _wake(self) -> None:
        self._moved.set()
        self._moved = asyncio.Event()
