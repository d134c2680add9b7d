"""In which order a worker takes a backlog, and how much of it in one transaction."""

import logging
import math
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter

from aiokafka import TopicPartition

from stream_dedup.kafka.worker.inputs import InputRecord

log = logging.getLogger(__name__)

_LEAST, _FIRST, _MOST = 2**14, 2**18, 2**24
_MOST_IF_SLOW = 2**22
_LONG_THROTTLE_SECONDS = 0.5
_COOL_DOWN_SECONDS = 2
_QUICK_SECONDS = 1
_LONG_SECONDS = 5  # twice as long would come near a time-out
_SECONDS_BETWEEN_LINES = 60
_LONGEST_LEAD_MS = 86_400_000
_merge_time = attrgetter("merge_time")


class Pacer:
    """Merges partitions by the time that the window is measured in, and keeps each one's order.

    One that ran ahead would move the watermark, and expire originals before their copies came.
    """

    def __init__(self, window_ms: int | None, *, is_exact: bool = False) -> None:
        """Versions need `is_exact`: a row whose key changes hands its text to another partition."""
        # How far one may be ahead of another. A little lead lets whole fetches go at once.
        self._lead = 0 if is_exact else min((window_ms or math.inf) / 20, _LONGEST_LEAD_MS)
        self._reached: dict[TopicPartition, float] = defaultdict(lambda: -math.inf)
        self.held: dict[TopicPartition, list[InputRecord]] = {}

    def add(self, partition: TopicPartition, records: list[InputRecord]) -> None:
        """Holds records. The merge time of each is its partition's greatest so far, up to now."""
        reached = self._reached[partition]
        now = max(time.time() * 1000, reached)  # a clock that is set back must not reorder them
        for record in records:
            moment = record.merge_time or record.time
            if moment is not None and moment > reached:
                reached = min(moment, now)
            record.merge_time = reached
        self._reached[partition] = reached
        self.held.setdefault(partition, []).extend(records)

    def release(self, behind: Iterable[TopicPartition]) -> list[InputRecord]:
        """Returns, oldest first, the records that are not too far ahead of those still unread.

        `behind` has the partitions with unread records.
        """
        limit = min(map(self._reached.__getitem__, behind), default=math.inf) + self._lead
        released = []
        for partition, records in list(self.held.items()):
            count = bisect_right(records, limit, key=_merge_time)
            released += records[:count]
            del records[:count]
            if not records:
                del self.held[partition]
        return sorted(released, key=_merge_time)


class TransactionLimit:
    """How many bytes one transaction may move, so that it ends in time even under a quota.

    It doubles while transactions reach it, since each costs as much as hundreds of records, and it
    shrinks when the broker throttles.
    """

    def __init__(self) -> None:
        self.bytes = _FIRST
        self._grow_after = self._next_line = -math.inf

    @property
    def request_bytes(self) -> int:
        """A shard's share. With more it would take all that a relay has in flight, and stall it."""
        return self.bytes // 2

    def used(self, size: int, began: float) -> None:
        """Records a transaction that was just committed. `began` is from `time.monotonic`."""
        now = time.monotonic()
        if size >= self.bytes // 3 and now >= self._grow_after:
            growth = 2 if now - began < _LONG_SECONDS else 1
            most = _MOST if now - began < _QUICK_SECONDS else _MOST_IF_SLOW
            self.bytes = min(growth * self.bytes, most)

    def shrink(self, factor: int = 4) -> None:
        self.bytes = max(self.bytes // factor, _LEAST)

    def throttled(self, seconds: float) -> None:
        now = time.monotonic()
        if seconds >= _LONG_THROTTLE_SECONDS:
            self.shrink(2)
            self._grow_after = now + seconds + _COOL_DOWN_SECONDS
        if now >= self._next_line:
            self._next_line = now + _SECONDS_BETWEEN_LINES
            log.warning(
                "the broker is throttling this client by %.1f s, so a quota limits throughput",
                seconds,
            )
