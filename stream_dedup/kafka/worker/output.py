"""What reaches the output, the dropped topic and the rejects, and in which partition."""

import re
import time
from typing import NamedTuple

from aiokafka.partitioner import murmur2
from msgspec.structs import replace

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.hosting.metrics import Match
from stream_dedup.kafka.client._records import record_size
from stream_dedup.kafka.client.batches import Outgoing
from stream_dedup.kafka.client.producer import RecordBuffer
from stream_dedup.kafka.client.topic import Headers, Topic
from stream_dedup.kafka.worker.inputs import PART_RECORDS, InputRecord
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.stats import OutputSummary
from stream_dedup.kafka.worker.topics import Topics
from stream_dedup.records import events
from stream_dedup.records.debezium import is_change

REJECT_HEADERS = events.ERROR_HEADER, events.SOURCE_HEADER
_EMPTY = Verdict("empty")
_ENVELOPE_START = re.compile(rb'[^"]*"(schema|payload)"')
_CHANGE_MARK = re.compile(rb'"(op|__deleted)"')


class _Contents(NamedTuple):
    """The parts of some outgoing records as columns, which is faster than one tuple each."""

    timestamps: list[int | None]
    keys: list[bytes | None]
    values: list[bytes | None]
    headers: list[Headers]


def choose_output(settings: WorkerSettings, topics: Topics) -> "Output":
    if settings.options.mode == "feed":
        return FeedOutput(settings, topics)
    if settings.options.mode == "filter":
        return FilterOutput(settings, topics)
    return (TagOutput if settings.tags_values else Output)(settings, topics)


class Output:
    """Builds a transaction's output and rejects. It sends nothing itself.

    This base class writes every record with its value untouched and its verdict in the headers.
    """

    def __init__(self, settings: WorkerSettings, topics: Topics) -> None:
        self._settings = settings
        self._verdict_bytes = events.most_added_bytes(upsert=settings.options.upsert)
        self._topic, self._rejects, self._dropped = topics.output, topics.rejects, topics.dropped
        self._input_partitions = {name: each.partitions for name, each in topics.inputs.items()}

    def check(self, records: list[InputRecord]) -> None:
        """Rejects records that the output would refuse, before they can suppress their copies."""
        if not self._accepts_all(records):
            self._reject_refused([each for each in records if not each.cause], self._verdict_bytes)
        for each in records:
            if each.cause and not (each.edit and each.edit.truncates):  # that applies regardless
                each.sketch = None

    def write(self, records: list[InputRecord]) -> tuple[RecordBuffer, OutputSummary]:
        """Returns the records to send, and the counts to publish once they are committed."""
        buffer, written = RecordBuffer(), OutputSummary()
        for start in range(0, len(records), PART_RECORDS):
            self._write_part(records[start : start + PART_RECORDS], buffer, written)
        return buffer, written

    def _write_part(
        self, records: list[InputRecord], buffer: RecordBuffer, written: OutputSummary
    ) -> None:
        duplicates = [
            each for each in records if each.verdict and each.verdict.status == "duplicate"
        ]
        dropped = {each.source for each in duplicates if not self._passes(each)}
        # Its original's id may make a duplicate too large after all.
        self._reject_refused([each for each in duplicates if each.source not in dropped], 0)

        done = [each for each in records if not each.cause]
        self._fit_look_alikes(done, written)
        passing = [each for each in done if each.source not in dropped] if dropped else done
        self._add(buffer, self._topic, passing)
        if self._dropped:
            self._add(buffer, self._dropped, [each for each in done if each.source in dropped])
        for each in records if len(done) < len(records) else ():
            if each.cause:
                buffer.add(self._rejects, 0, self._rejected(each, each.cause))
                written.first_reject = written.first_reject or f"{each.source}: {each.cause}"

        written.statuses.update(
            [each.verdict.status if each.verdict else "tombstone" for each in done]
        )
        written.statuses["rejected"] += len(records) - len(done)
        written.timestamps += [
            at for each in done if each.verdict and (at := each.record.timestamp)
        ]
        written.matches += [
            Match(each.id, verdict.duplicate_of or "", verdict.similarity or 0, time.time())
            for each in duplicates
            if (verdict := each.verdict) and not each.cause
        ]

    def _add(self, buffer: RecordBuffer, topic: Topic, records: list[InputRecord]) -> None:
        contents = self._contents(records)
        if topic is self._dropped:  # `restore` needs these
            for at, each in enumerate(records):
                own = (
                    (events.ID_HEADER, each.id.encode()),
                    (events.SOURCE_HEADER, each.source.encode()),
                )
                contents.headers[at] = [*contents.headers[at], *own]
        partitions = self._partitions(topic.partitions, records, contents.keys)
        buffer.add_all(topic, partitions, zip(*contents, records, strict=True))

    def _accepts_all(self, records: list[InputRecord]) -> bool:
        """True if the largest size and the extreme timestamps pass, so that every record does."""
        size = max([each.record.size for each in records], default=0) + self._verdict_bytes
        times = [at for each in records if (at := each.record.timestamp) is not None]
        extremes = min(times, default=None), max(times, default=None)
        return not any(self._topic.refusal(size, None, timestamp) for timestamp in extremes)

    def _reject_refused(self, records: list[InputRecord], bytes_to_come: int) -> None:
        for each, cause in zip(records, self._refusals(records, bytes_to_come), strict=True):
            each.cause = cause

    def _fit_look_alikes(self, records: list[InputRecord], written: OutputSummary) -> None:
        """Counts them. An original must be delivered, so the other id goes if it is too long."""
        kept = [e for e in records if (v := e.verdict) and v.similarity and v.status == "original"]
        for each, cause in zip(kept, self._refusals(kept, 0), strict=True):
            verdict = each.verdict
            assert verdict
            written.differences += filter(None, [verdict.difference])
            if cause:
                each.verdict = Verdict("original", cluster=verdict.cluster, change=verdict.change)

    def _refusals(self, records: list[InputRecord], bytes_to_come: int) -> list[str | None]:
        """Why the output would refuse each, if it would."""
        return [
            self._topic.refusal(record_size(key, value, headers) + bytes_to_come, key, timestamp)
            for timestamp, key, value, headers in zip(*self._contents(records), strict=True)
        ]

    def _partitions(
        self, count: int, records: list[InputRecord], keys: list[bytes | None]
    ) -> list[int]:
        aligned = {name for name, each in self._input_partitions.items() if each == count}
        return [
            each.partition.partition % count
            if key is None or count == 1 or each.partition.topic in aligned
            else (murmur2(key) & 0x7FFFFFFF) % count  # as Java does
            for each, key in zip(records, keys, strict=True)
        ]

    def _passes(self, duplicate: InputRecord) -> bool:
        return True

    def _contents(self, records: list[InputRecord]) -> _Contents:
        """A record without a verdict is a tombstone, or has not been submitted yet."""
        headers = _verdict_headers(records)
        for at, each in enumerate(records):
            if own := each.record.headers:
                stale = events.OWN_HEADERS if each.verdict else ()
                headers[at] = [*(header for header in own if header[0] not in stale), *headers[at]]
        timestamps = [each.record.timestamp for each in records]
        keys = [each.record.key for each in records]
        return _Contents(timestamps, keys, self._values(records), headers)

    def _values(self, records: list[InputRecord]) -> list[bytes | None]:
        return [each.record.value for each in records]

    def _rejected(self, each: InputRecord, cause: str) -> Outgoing:
        """The record for the rejects topic, without its payload if that would be refused too."""

        def explanation(cause: str) -> Headers:
            return list(zip(REJECT_HEADERS, (cause.encode(), each.source.encode()), strict=True))

        topic, record = self._rejects, each.record
        key, value, timestamp = record.key, record.value, record.timestamp
        own = [header for header in record.headers if header[0] not in REJECT_HEADERS]
        headers: Headers = [*own, *explanation(cause)]
        if each.reject_without_payload or record_size(key, value, headers) > topic.room:
            each.reject_without_payload, key, value, timestamp = True, None, b"", None
            headers = explanation(f"{cause}; the record is omitted, since this topic refuses it")
        if key is None and topic.compacted:
            key = each.source.encode()
        return None if topic.refusal(0, key, timestamp) else timestamp, key, value, headers, each


class TagOutput(Output):
    """Adds the verdict to each JSON value, as its `dedup` member."""

    def _values(self, records: list[InputRecord]) -> list[bytes | None]:
        values = super()._values(records)
        verdicts = {
            at: each.verdict
            for at, each in enumerate(records)
            if each.verdict and not self._has_schema(each.record.value or b"")
        }
        tagged = events.tag_each([values[at] or b"" for at in verdicts], [*verdicts.values()])
        for at, value in zip(verdicts, tagged, strict=True):
            values[at] = value
        return values

    def _has_schema(self, value: bytes) -> bool:
        """Kafka Connect refuses its schema envelope if that has any other member."""
        if not _ENVELOPE_START.match(value):
            return False
        return self._settings.parser.whole(value).keys() == {"schema", "payload"}


class FilterOutput(Output):
    """Leaves out duplicates, and writes all other records untouched."""

    def _passes(self, duplicate: InputRecord) -> bool:
        """A changed version of its own id does, and so does a change event such as Debezium's."""
        verdict, value = duplicate.verdict, duplicate.record.value or b""
        if verdict and verdict.duplicate_of == duplicate.id and verdict.similarity != 1:
            return True
        if self._settings.value_format == "json" and not _CHANGE_MARK.search(value):
            return False
        parser = self._settings.parser
        return is_change(parser.whole(value, duplicate.record.headers, duplicate.partition.topic))


class FeedOutput(Output):
    """Events keyed by id, always placed by key, so that compaction keeps each id's latest."""

    def __init__(self, settings: WorkerSettings, topics: Topics) -> None:
        super().__init__(settings, topics)
        self._input_partitions = {}

    def _add(self, buffer: RecordBuffer, topic: Topic, records: list[InputRecord]) -> None:
        """A document that is replaced gets an event too."""
        if self._settings.options.rank_field:
            records = [
                each if id == each.id else replace(each, id=id, verdict=verdict)
                for each in records
                for id, verdict in events.feed_entries(each.id, each.verdict or _EMPTY)
            ]
        super()._add(buffer, topic, records)

    def _accepts_all(self, records: list[InputRecord]) -> bool:
        ids = [each.id for each in records]
        # In the key and in the event, where JSON may spell a character with six bytes.
        size = (
            record_size(None, None, [])
            + 10 * max(map(len, ids), default=0)
            + 2 * self._verdict_bytes
        )
        return "" not in ids and not self._topic.refusal(size, b"")

    def _contents(self, records: list[InputRecord]) -> _Contents:
        keys = [each.id.encode() or each.record.key for each in records]
        values = [
            None
            if each.record.value is None
            else events.feed_event(each.id, each.verdict or _EMPTY)
            for each in records
        ]
        return _Contents([None] * len(records), keys, values, _verdict_headers(records))


def _verdict_headers(records: list[InputRecord]) -> list[Headers]:
    return [events.verdict_headers(each.verdict) if each.verdict else () for each in records]
