"""Takes a backlog oldest first, across the input partitions that one worker holds.

A partition that ran ahead would move the watermark, and expire originals before their copies came.
"""

import math
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from operator import attrgetter

from aiokafka import TopicPartition

from stream_dedup.kafka.worker.inputs import InputRecord

_LONGEST_LEAD_MS = 86_400_000
_merge_time = attrgetter("merge_time")


class Pacer:
    """Merges partitions by the time that the window is measured in, and keeps each one's order."""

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
