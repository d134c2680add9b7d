"""What the feed's records do to a replica."""

import logging
import struct
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Literal

import msgspec
from aiokafka import TopicPartition

from stream_dedup.dedup.verdict import Change, Verdict
from stream_dedup.kafka.client._records import Record
from stream_dedup.records.parser import key_text
from stream_dedup.serve.feed.store import rank
from stream_dedup.sketch.parts import Difference

log = logging.getLogger(__name__)

OUTCOMES = ("original", "duplicate", "empty", "tombstone", "unreadable")
_WARN_AT = {10**power for power in range(12)}


class _Event(msgspec.Struct, gc=False):
    id: str
    status: Literal["original", "duplicate", "empty"]
    duplicate_of: str | None
    similarity: float | None
    cluster: Annotated[str, msgspec.Meta(min_length=1)] | None
    contained: float | None = None
    similar_to: str | None = None
    difference: Difference | None = None
    change: Change | None = None

    def verdict(self) -> Verdict:
        return Verdict(*msgspec.structs.astuple(self)[1:])


_decode = msgspec.json.Decoder(_Event).decode


def read_changes(
    records: Iterable[Record], partition: TopicPartition, outcomes: Counter[str]
) -> tuple[dict[bytes, Verdict | None], dict[bytes, bytes]]:
    """The last verdict for each id, None to remove it, and the ids' ranks in their clusters.

    Adds to the counts in `outcomes`.
    """
    changes: dict[bytes, Verdict | None] = {}
    ranks: dict[bytes, bytes] = {}
    topic, number = partition
    for record in records:
        # Version 0.1.0 left a tombstone's key raw, where events had it escaped.
        id = record.key and key_text(record.key).encode()
        verdict, outcome = None, "tombstone"
        if record.value is not None:
            try:
                event = _decode(record.value)
            except (ValueError, RecursionError) as error:
                # Its key is removed as by a tombstone, since an unknown document is never hidden.
                outcome = "unreadable"
                _warn(f"{topic}:{number}:{record.offset}", error, outcomes[outcome] + 1)
            else:
                id, outcome = event.id.encode(), event.status
                verdict, earlier = event.verdict(), changes.get(id)
                if not earlier or earlier.cluster != verdict.cluster:
                    place = struct.pack(">QI", record.offset, number)
                    ranks[id] = rank(verdict, record.timestamp or 0, place)
        outcomes[outcome] += 1
        if id is not None:
            changes[id] = verdict
    return changes, ranks


def _warn(place: str, error: Exception, count: int) -> None:
    if count in _WARN_AT:
        log.warning(
            "%s is not a feed event (%s; %d so far); is the topic written with --mode feed?",
            *(place, error, count),
        )
