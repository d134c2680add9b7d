"""Input records, and how they are parsed and sketched before the relay submits them."""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import msgspec
from aiokafka import TopicPartition

from stream_dedup.dedup.batch import Batch, Edit, prepare_or_reject, wall_clock
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import DocumentError
from stream_dedup.kafka.client._records import Record
from stream_dedup.records.columns import LONGEST_NAME
from stream_dedup.records.debezium import qualified
from stream_dedup.records.events import FORCE_HEADER
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser
from stream_dedup.records.pool import Pool
from stream_dedup.sketch.sketcher import Sketcher
from stream_dedup.sketch.sketches import split_rows

PART_RECORDS = 256
"""Records are processed in parts of this size, which stay in the CPU's cache between passes."""


class InputRecord(msgspec.Struct, gc=False):
    """One input record, with the sketch and the verdict that it gets on its way to the output."""

    record: Record
    partition: TopicPartition
    source: str
    cause: str | None = None
    """Why it is rejected, if it is."""
    reject_without_payload: bool = False
    """Whether the rejects topic gets only its source and cause, since it refuses the record."""
    id: str = ""
    scope: str = ""
    time: int | None = None
    sketch: bytes | None = None
    """Empty for a delete, under upsert. None if the record is not sent to a shard."""
    merge_time: float = 0
    """The time by which partitions are merged; see pacing.py."""
    verdict: Verdict | None = None
    """A tombstone has none."""
    edit: Edit | None = None
    """Only under upsert."""
    route: int = 0
    former: bytes = b""


def input_records(partition: TopicPartition, records: list[Record]) -> list[InputRecord]:
    place = f"{partition.topic}:{partition.partition}:"
    return [InputRecord(each, partition, f"{place}{each.offset}", each.fault) for each in records]


def source_of(partition: TopicPartition, record: Record) -> str:
    return f"{partition.topic}:{partition.partition}:{record.offset}"


def parse_records(parser: Parser, partition: TopicPartition, records: list[Record]) -> Batch:
    """For a look at a topic: it parses in this process, and sketches nothing."""
    now = wall_clock()
    return parser.parse(
        [each.value or b"" for each in records],
        lambda at: source_of(partition, records[at]),
        [each.key for each in records],
        [now if (at := each.timestamp) is None else at for each in records],
        [each.headers for each in records],
        [partition.topic] * len(records),
    )


def qualify_ids(records: list[InputRecord], first_input: str) -> None:
    """Each of Debezium's tables has a topic, which is all that a tombstone says of its table."""
    for each in records:
        if each.id and each.partition.topic != first_input:
            each.id = qualified(each.partition.topic, each.id, each.edit)


class InputSketcher:
    """Parses and sketches input records, in the pool's child processes if it has any."""

    def __init__(self, parser: Parser, pool: Pool, *, is_routed: bool) -> None:
        self._parser, self._pool, self._is_routed = parser, pool, is_routed
        self._no_features = bytes(_sketcher(parser.options, pool.sketcher).settings.row_bytes)

    def sketch(self, records: list[InputRecord]) -> None:
        """Gives each its id, scope, time and sketch, or the cause of its rejection."""
        # Several parts for each child, since pages differ in size.
        children = self._pool.size
        step = min(PART_RECORDS, len(records) // (4 * children) + 1) if children else PART_RECORDS
        parts = [records[start : start + step] for start in range(0, len(records), step)]
        with ThreadPoolExecutor(children or 1) as threads:
            list((threads.map if children else map)(self._sketch_part, parts))

    def _sketch_part(self, records: list[InputRecord]) -> None:
        now = wall_clock()
        documents = [each for each in records if each.record.value is not None and not each.cause]
        reads_headers = self._parser.reads_headers
        raw = [each.record for each in documents]
        columns = (
            [each.value or b"" for each in raw],
            [each.source for each in documents].__getitem__,
            [each.key for each in raw],
            [now if (at := each.timestamp) is None else at for each in raw],
            [each.headers for each in raw] if reads_headers else None,
            [each.partition.topic for each in documents] if reads_headers else None,
        )
        forced = {at for at, r in enumerate(raw) if r.headers and FORCE_HEADER in dict(r.headers)}
        parsed = self._pool.call(_parse_and_sketch, self._parser, columns, forced, self._is_routed)
        assert parsed.sketches is not None
        for position, cause in parsed.rejected:
            documents[position].cause = cause
        sketches = split_rows(parsed.sketches)
        scopes = parsed.scopes or [None] * len(sketches)
        for position, edit in zip(parsed.positions, parsed.edits or (), strict=False):
            each = documents[position]
            # A change event's own time is more exact than Kafka's. A delete has no other.
            timestamp = None if self._parser.options.time_field else each.record.timestamp
            each.edit, each.merge_time = edit, edit.position[0] / 1000 or timestamp or 0
        for position, id, scope, moment, sketch in zip(
            parsed.positions, parsed.ids, scopes, parsed.times or (), sketches, strict=True
        ):
            each = documents[position]
            if each.edit and None not in each.edit.fields and sketch.startswith(self._no_features):
                each.id, each.sketch = id, b""
            else:
                each.id, each.scope, each.time, each.sketch = id, scope or "", moment, sketch
        for position, route in zip(parsed.positions, parsed.routes or (), strict=False):
            documents[position].route = route
        for position, row in zip(parsed.positions, parsed.former or (), strict=False):
            documents[position].former = row
        if len(documents) < len(records):
            for each in records:
                if each.record.value is None and not each.cause:
                    self._read_tombstone(each)

    def _read_tombstone(self, tombstone: InputRecord) -> None:
        record, upsert = tombstone.record, self._parser.options.upsert
        try:
            id = self._parser.tombstone_id(record.key, record.headers, tombstone.partition.topic)
        except DocumentError as error:
            tombstone.cause = error.cause
        else:
            tombstone.id = id
            tombstone.sketch = b"" if upsert and 0 < len(id) <= LONGEST_NAME else None


@lru_cache(1)
def _sketcher(options: Options, started_with: Sketcher) -> Sketcher:
    """The pool was forked before the options that come from the pipeline were known."""
    return options.sketcher(started_with._idf)


def _parse_and_sketch(
    sketcher: Sketcher, parser: Parser, columns: tuple[Any, ...], forced: set[int], is_routed: bool
) -> Batch:
    parsed = parser.parse(*columns)
    if forced:
        parsed.forced = [position in forced for position in parsed.positions]
    return prepare_or_reject(parsed, _sketcher(parser.options, sketcher), is_routed)
