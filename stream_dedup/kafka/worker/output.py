"""What reaches the output topic in each mode, and in which partition."""

from aiokafka.partitioner import murmur2

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.kafka.client.topic import Headers, Record, record_size
from stream_dedup.kafka.worker.formats import Envelope
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.transaction import REJECT_HEADERS, Transaction
from stream_dedup.records import events

_STALE_HEADERS = frozenset(events.VERDICT_HEADERS + REJECT_HEADERS)
_VERDICT_BYTES = events.most_added_bytes()


def choose_output(settings: WorkerSettings, transaction: Transaction) -> "Output":
    if settings.options.mode == "feed":
        return FeedOutput(transaction)
    if settings.options.mode == "filter":
        return FilterOutput(transaction)
    return TagOutput(transaction) if settings.value_format == "json" else Output(transaction)


class Output:
    """Every record, with its value untouched and its verdict in the headers.

    The records are those of `<name>-sketched`, so their last header is the envelope.
    """

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._topic = transaction.topics.output
        self._aligned = self._topic.partitions == transaction.topics.input.partitions

    def takes_all(self, records: list[Record], envelopes: list[Envelope]) -> bool:
        """A quick look at the extremes, which spares most batches a `refusal` for each record."""
        plain = [len(r.value or b"") + len(r.key or b"") for r in records if len(r.headers) == 1]
        others = [record_size(r.key, r.value, r.headers) for r in records if len(r.headers) > 1]
        size = record_size(None, None, []) + max(plain + others, default=0) + _VERDICT_BYTES
        times = [envelope.timestamp for envelope in envelopes if envelope.timestamp is not None]
        extremes = min(times, default=None), max(times, default=None)
        return not any(self._topic.refusal(size, None, timestamp) for timestamp in extremes)

    def refusal(self, record: Record, envelope: Envelope) -> str | None:
        """Why it could not be delivered as an original. Indexed, it would suppress its copies."""
        size = record_size(record.key, record.value, record.headers[:-1]) + _VERDICT_BYTES
        return self._topic.refusal(size, record.key, envelope.timestamp)

    def send(self, record: Record, envelope: Envelope, verdict: Verdict) -> str | None:
        """Returns why not, if the id of a duplicate's original makes it too large after all."""
        headers = record.headers[:-1]
        if headers:
            headers = [header for header in headers if header[0] not in _STALE_HEADERS]
        headers += events.verdict_headers(verdict)
        value = self._value(record.value or b"", verdict)
        return self._add(record.key, value, headers, envelope, envelope.timestamp, verdict)

    def send_tombstone(self, record: Record, envelope: Envelope) -> str | None:
        return self._add(record.key, None, record.headers[:-1], envelope, envelope.timestamp)

    def _value(self, value: bytes, verdict: Verdict) -> bytes:
        return value

    def _add(
        self,
        key: bytes | None,
        value: bytes | None,
        headers: Headers,
        envelope: Envelope,
        timestamp: int | None,
        verdict: Verdict | None = None,
    ) -> str | None:
        checked = verdict and verdict.duplicate_of is None
        if not checked and (
            cause := self._topic.refusal(record_size(key, value, headers), key, timestamp)
        ):
            return cause
        count = self._topic.partitions
        if key is None or self._aligned:
            partition = envelope.partition % count
        else:
            partition = (murmur2(key) & 0x7FFFFFFF) % count if count > 1 else 0  # as Java does
        self._transaction.outbox.add(self._topic, partition, key, value, headers, timestamp)
        return None


class TagOutput(Output):
    def _value(self, value: bytes, verdict: Verdict) -> bytes:
        return events.tag(value, verdict)


class FilterOutput(Output):
    def send(self, record: Record, envelope: Envelope, verdict: Verdict) -> str | None:
        return None if verdict.status == "duplicate" else super().send(record, envelope, verdict)


class FeedOutput(Output):
    """Events keyed by id, always placed by key, so that compaction keeps each id's latest."""

    def __init__(self, transaction: Transaction) -> None:
        super().__init__(transaction)
        self._aligned = False

    def takes_all(self, records: list[Record], envelopes: list[Envelope]) -> bool:
        return False

    def refusal(self, record: Record, envelope: Envelope) -> str | None:
        key = envelope.id.encode()
        event = events.feed_event(envelope.id, Verdict("empty"))
        return self._topic.refusal(record_size(key, event, []) + _VERDICT_BYTES, key)

    def send(self, record: Record, envelope: Envelope, verdict: Verdict) -> str | None:
        event = events.feed_event(envelope.id, verdict)
        headers: Headers = [*events.verdict_headers(verdict)]
        return self._add(envelope.id.encode(), event, headers, envelope, None, verdict)

    def send_tombstone(self, record: Record, envelope: Envelope) -> str | None:
        return self._add(record.key, None, [], envelope, None)
