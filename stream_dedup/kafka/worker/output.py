"""What reaches the output and the rejects topic in each mode, and in which partition."""

import time
from collections.abc import Iterable

from aiokafka.partitioner import murmur2

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.kafka.client.producer import Outbox
from stream_dedup.kafka.client.topic import Headers, record_size
from stream_dedup.kafka.worker.figures import Match, Outcome
from stream_dedup.kafka.worker.intake import InputRecord
from stream_dedup.kafka.worker.settings import WorkerSettings
from stream_dedup.kafka.worker.topics import Topics
from stream_dedup.records import events

REJECT_HEADERS = ("dedup-error", "dedup-source")
_STALE_HEADERS = frozenset(events.VERDICT_HEADERS + REJECT_HEADERS)
_VERDICT_BYTES = events.most_added_bytes()
_CHANGE_EVENT_MEMBERS = {"op", "after"}

_Content = tuple[int | None, bytes | None, bytes | None, Headers]
"""A timestamp, key, value and headers."""


def choose_output(settings: WorkerSettings, topics: Topics) -> "Output":
    if settings.options.mode == "feed":
        return FeedOutput(settings, topics)
    if settings.options.mode == "filter":
        return FilterOutput(settings, topics)
    return (TagOutput if settings.tags_values else Output)(settings, topics)


class Output:
    """Every record, with its value untouched and its verdict in the headers."""

    def __init__(self, settings: WorkerSettings, topics: Topics) -> None:
        self._settings = settings
        self._topic, self._rejects = topics.output, topics.rejects
        count = self._topic.partitions
        self._aligned = {name for name, each in topics.inputs.items() if each.partitions == count}

    def check(self, records: list[InputRecord]) -> None:
        """Rejects what the output would refuse. Indexed, it would suppress its copies."""
        if not self._surely_takes(records):
            for each in records:
                if not each.cause:
                    timestamp, key, value, headers = self._content(each, None)
                    size = record_size(key, value, headers) + _VERDICT_BYTES
                    each.cause = self._topic.refusal(size, key, timestamp)
        for each in records:
            if each.cause:
                each.sketch = None

    def write(self, records: Iterable[InputRecord]) -> tuple[Outbox, Outcome]:
        outbox, outcome, statuses, now = Outbox(), Outcome(), [], time.time()
        topic, count, aligned = self._topic, self._topic.partitions, self._aligned
        for each in records:
            verdict = None if each.record.value is None else each.verdict
            original = verdict.duplicate_of if verdict else None
            if not each.cause and (original is None or self._passes(each, outcome)):
                timestamp, key, value, headers = self._content(each, verdict)
                if original is not None:  # its id may make the record too large after all
                    each.cause = topic.refusal(record_size(key, value, headers), key)
                if key is None or each.origin.topic in aligned or count == 1:
                    partition = each.origin.partition % count
                else:
                    partition = (murmur2(key) & 0x7FFFFFFF) % count  # as Java does
                if not each.cause:
                    outbox.add(topic, partition, (timestamp, key, value, headers, each))
            if each.cause:
                outbox.add(self._rejects, 0, (*self._rejected(each, each.cause), each))
                outcome.first_reject = outcome.first_reject or f"{each.source}: {each.cause}"
                statuses.append("rejected")
            elif verdict:
                statuses.append(verdict.status)
                if each.timestamp:
                    outcome.timestamps.append(each.timestamp)
                if original is not None:
                    outcome.matches.append(Match(each.id, original, verdict.similarity or 0, now))
            else:
                statuses.append("tombstone")
        outcome.statuses.update(statuses)
        return outbox, outcome

    def _surely_takes(self, records: list[InputRecord]) -> bool:
        """A look at the extremes, which spares most batches a look at each record."""
        size = max([each.size for each in records], default=0) + _VERDICT_BYTES
        times = [each.timestamp for each in records if each.timestamp is not None]
        extremes = min(times, default=None), max(times, default=None)
        return not any(self._topic.refusal(size, None, timestamp) for timestamp in extremes)

    def _passes(self, duplicate: InputRecord, outcome: Outcome) -> bool:
        return True

    def _content(self, each: InputRecord, verdict: Verdict | None) -> _Content:
        """Without a verdict: a tombstone, or the record as far as it is known before asking."""
        record = each.record
        if not verdict:
            return each.timestamp, record.key, record.value, record.headers
        headers: Headers = [*events.verdict_headers(verdict)]
        if own := record.headers:
            headers = [header for header in own if header[0] not in _STALE_HEADERS] + headers
        return each.timestamp, record.key, self._value(record.value or b"", verdict), headers

    def _value(self, value: bytes, verdict: Verdict) -> bytes:
        return value

    def _rejected(self, each: InputRecord, cause: str) -> _Content:
        """The record untouched, or failing that where it is. It never blocks."""

        def explanation(cause: str) -> Headers:
            return list(zip(REJECT_HEADERS, (cause.encode(), each.source.encode()), strict=True))

        topic, key, value, timestamp = (
            self._rejects,
            each.record.key,
            each.record.value,
            each.timestamp,
        )
        headers = [header for header in each.record.headers if header[0] not in REJECT_HEADERS]
        headers += explanation(cause)
        if each.is_only_pointed_to or record_size(key, value, headers) > topic.room:
            each.is_only_pointed_to, key, value, timestamp = True, None, b"", None
            headers = explanation(f"{cause}; it cannot be kept here, so this only points to it")
        if key is None and topic.compacted:
            key = each.source.encode()
        return None if topic.refusal(0, key, timestamp) else timestamp, key, value, headers


class TagOutput(Output):
    def _value(self, value: bytes, verdict: Verdict) -> bytes:
        return events.tag(value, verdict)


class FilterOutput(Output):
    def _passes(self, duplicate: InputRecord, outcome: Outcome) -> bool:
        if not self._settings.options.upsert and self._looks_like_an_update(duplicate):
            outcome.dropped_updates.append(duplicate.source)
        return duplicate.must_pass

    def _looks_like_an_update(self, duplicate: InputRecord) -> bool:
        """A changed version of its own id, or a change event such as Debezium's."""
        verdict, value = duplicate.verdict, duplicate.record.value or b""
        if verdict and verdict.duplicate_of == duplicate.id and verdict.similarity != 1:
            return True
        if self._settings.value_format == "json" and b'"op"' not in value:
            return False
        whole = self._settings.parser.whole(value)
        event = whole.get("payload", whole)
        return isinstance(event, dict) and event.keys() >= _CHANGE_EVENT_MEMBERS


class FeedOutput(Output):
    """Events keyed by id, always placed by key, so that compaction keeps each id's latest."""

    def __init__(self, settings: WorkerSettings, topics: Topics) -> None:
        super().__init__(settings, topics)
        self._aligned = set()

    def _surely_takes(self, records: list[InputRecord]) -> bool:
        ids = [each.id for each in records]
        # In the key and in the event, where JSON may spell a character with six bytes.
        size = record_size(None, None, []) + 10 * max(map(len, ids), default=0) + 2 * _VERDICT_BYTES
        return "" not in ids and not self._topic.refusal(size, b"")

    def _content(self, each: InputRecord, verdict: Verdict | None) -> _Content:
        key = each.id.encode() or each.record.key
        if each.record.value is None:
            return None, key, None, []
        headers: Headers = [*events.verdict_headers(verdict)] if verdict else []
        return None, key, events.feed_event(each.id, verdict or Verdict("empty")), headers
