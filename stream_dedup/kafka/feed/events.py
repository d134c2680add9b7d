"""What the feed's records do to a replica."""

import logging
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Literal

import msgspec

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.kafka.client._records import Record
from stream_dedup.records.parser import key_text

log = logging.getLogger(__name__)

OUTCOMES = ("original", "duplicate", "empty", "tombstone", "unreadable")
_WARN_AT = {10**power for power in range(12)}


class _Event(msgspec.Struct, gc=False):
    id: str
    status: Literal["original", "duplicate", "empty"]
    duplicate_of: str | None
    similarity: float | None
    cluster: Annotated[str, msgspec.Meta(min_length=1)] | None


_decode = msgspec.json.Decoder(_Event).decode


def read_changes(
    records: Iterable[Record], place: str, outcomes: Counter[str]
) -> dict[bytes, Verdict | None]:
    """The last verdict for each id, None to remove it. Adds to the counts in `outcomes`."""
    changes: dict[bytes, Verdict | None] = {}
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
                _warn(f"{place}:{record.offset}", error, outcomes[outcome] + 1)
            else:
                id, outcome = event.id.encode(), event.status
                verdict = Verdict(event.status, event.duplicate_of, event.similarity, event.cluster)
        outcomes[outcome] += 1
        if id is not None:
            changes[id] = verdict
    return changes


def _warn(place: str, error: Exception, count: int) -> None:
    if count in _WARN_AT:
        log.warning(
            "%s is not a feed event (%s), which makes %d; is the topic written with --mode feed?",
            *(place, error, count),
        )
