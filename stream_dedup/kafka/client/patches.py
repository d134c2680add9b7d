"""Corrections to aiokafka that none of its arguments can make. They hold for the whole process."""

from functools import partialmethod
from typing import Any

from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord


def patch_aiokafka() -> None:
    # Asking about a deleted topic would create it again, empty and with the broker's retention.
    MetadataRequest.__init__ = partialmethod(
        MetadataRequest.__init__, allow_auto_topic_creation=False
    )
    PartitionRecords._contains_abort_marker = _contains_abort_marker
    # Copying each record into a dataclass takes longer than decoding it.
    PartitionRecords._consumer_record = lambda _, partition, record: record


def _contains_abort_marker(_: Any, batch: Any) -> bool:
    """Compaction may leave a control batch empty. aiokafka raises, and can never pass it."""
    marker = next(batch, None)
    return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)
