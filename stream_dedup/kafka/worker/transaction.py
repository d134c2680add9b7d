"""What one Kafka transaction reads and writes, as a stage fills it in."""

from dataclasses import dataclass, field

from stream_dedup.kafka.client.outbox import Outbox
from stream_dedup.kafka.client.topic import Headers, Record, record_size
from stream_dedup.kafka.worker.figures import Outcome
from stream_dedup.kafka.worker.formats import Envelope
from stream_dedup.kafka.worker.topics import Topics

REJECT_HEADERS = ("dedup-error", "dedup-source")


@dataclass
class Transaction:
    """`next_offset` is where reading goes on after `records`."""

    records: list[Record]
    next_offset: int
    topics: Topics
    outbox: Outbox
    outcome: Outcome = field(default_factory=Outcome)

    def reject(self, record: Record, headers: Headers, origin: Envelope, cause: str) -> None:
        """Sets a record aside untouched, or failing that says where it is. It never blocks."""
        topic = self.topics.rejects
        source = f"{self.topics.input.name}:{origin.partition}:{origin.offset}"
        key, value = record.key, record.value
        headers = [header for header in headers if header[0] not in REJECT_HEADERS]
        headers += _explanation(cause, source)
        if record_size(key, value, headers) > topic.room:
            cause += "; it is also too large to keep here, so this record only points to it"
            key, value, headers = None, b"", _explanation(cause, source)
        if key is None and topic.compacted:
            key = source.encode()
        timestamp = None if topic.refusal(0, key, origin.timestamp) else origin.timestamp
        self.outbox.add(topic, 0, key, value, headers, timestamp)
        self.outcome.statuses["rejected"] += 1
        self.outcome.first_reject = self.outcome.first_reject or f"{source}: {cause}"


def _explanation(cause: str, source: str) -> Headers:
    return list(zip(REJECT_HEADERS, (cause.encode(), source.encode()), strict=True))
