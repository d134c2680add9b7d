"""The relay's client for the shards: it sends requests and applies the replies to the records."""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace
from xxhash import xxh64_intdigest

from stream_dedup.dedup.batch import Edit
from stream_dedup.dedup.verdict import Verdict, combined
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import Fetcher, open_fetcher
from stream_dedup.kafka.client.producer import Producer, RecordBuffer
from stream_dedup.kafka.client.retrying import RetriableError
from stream_dedup.kafka.worker.formats import (
    EVERY_SHARD,
    FINGERPRINT_BYTES,
    MESSAGE_BYTES,
    VERSION,
    WHICHEVER_KNOWS,
    Reply,
    Request,
    RequestRecord,
    decode,
)
from stream_dedup.kafka.worker.inputs import InputRecord
from stream_dedup.kafka.worker.pipeline import Pipeline

_TRANSACTIONS_IN_FLIGHT = 4
_REPLY_FETCH_BYTES = 2**20
_ORDINARY, _UNKNOWN = Edit(), Verdict("empty", change="new")


@dataclass
class PendingBatch:
    """Records that are submitted together, and the input offsets to commit with their output."""

    records: list[InputRecord]
    offsets: Offsets
    size: int
    unanswered: int = 0
    """How many of its requests have yet to be answered."""


@dataclass
class _PendingRequest:
    """An encoded request. The first `answered_count` of its records have their verdicts."""

    shard: int
    sequence: int
    records: list[InputRecord]
    content: bytes
    answered_count: int = 0


class ShardClient:
    """Submits batches to the shards, and hands them back in order once they have their verdicts.

    It never resends. If a request or a reply is lost, `receive_replies` raises RetriableError, and
    the relay restarts from the committed offsets with a new client.
    """

    def __init__(self, cluster: Cluster, pipeline: Pipeline, replies: Fetcher) -> None:
        self._pipeline, self._limit, self._replies = pipeline, pipeline.limit, replies
        self._settings = settings = pipeline.settings
        self._producer = Producer(cluster)
        self._epoch = self._sequence = -1
        self._batches: deque[PendingBatch] = deque()
        self._bytes_in_flight = 0
        self._in_flight: list[deque[tuple[_PendingRequest, PendingBatch]]] = [
            deque() for _ in range(settings.shards)
        ]
        self._last_reply_at = [0.0] * settings.shards
        self._has_replies, self._has_room = asyncio.Event(), asyncio.Event()

    async def acquire_epoch(self) -> None:
        """Writes an empty request and takes its offset as the epoch, so epochs only increase."""
        empty = _encode(Request(self._pipeline.id))
        self._epoch = await self._producer.send_one(self._pipeline.topics.requests, 0, empty)

    async def withdraw(self, records: Iterable[InputRecord]) -> None:
        """Tells the shards to forget these records, ahead of every batch submitted later."""
        messages = []
        for record in (each for each in records if each.sketch):
            home = self._home(record)
            for shard in range(self._settings.shards) if home < 0 else [home]:
                request = self._next_request([record])
                request.withdrawn = [(record.id, record.source)]
                messages.append(_PendingRequest(shard, request.sequence, [], _encode(request)))
        if messages:
            await self._send(PendingBatch([], {}, 0), messages)

    async def submit(self, batch: PendingBatch) -> None:
        """Sends a batch's requests. It waits while too many bytes are in flight (back-pressure)."""
        while self._bytes_in_flight >= _TRANSACTIONS_IN_FLIGHT * self._limit.bytes:
            self._has_room.clear()
            await self._has_room.wait()
        await self._send(batch, await asyncio.to_thread(self._messages, batch.records))

    async def receive_replies(self) -> None:
        """Applies replies until cancelled. Raises RetriableError if a shard stays silent."""
        key, deadline = b"%d" % self._epoch, self._settings.client.deadline
        place = f"a record in {self._settings.replies}"
        while True:
            for (_, shard), records in (await self._replies.read(_REPLY_FETCH_BYTES)).items():
                for record in records:
                    if record.key == key:
                        self._apply_reply(shard, decode(Reply, record.value, place))
            for shard, in_flight in enumerate(self._in_flight):
                if in_flight and time.monotonic() > self._last_reply_at[shard] + deadline:
                    self._limit.shrink()
                    raise RetriableError(f"shard {shard} has not answered for {deadline:g} s")

    async def completed(self) -> list[PendingBatch]:
        """Waits for the oldest batch's verdicts, and removes one transaction's worth of batches."""
        batches, size = self._batches, 0
        found: list[PendingBatch] = []
        while not batches or batches[0].unanswered:
            self._has_replies.clear()
            await self._has_replies.wait()
        while batches and not batches[0].unanswered:
            size += batches[0].size
            if found and size > self._limit.bytes:
                break
            found.append(batches.popleft())
        return found

    def release(self, committed: list[PendingBatch]) -> None:
        """Stops counting committed batches as in flight, which lets `submit` continue."""
        self._bytes_in_flight -= sum(batch.size for batch in committed)
        self._has_room.set()

    def _messages(self, records: list[InputRecord]) -> list[_PendingRequest]:
        sketched = [each for each in records if each.sketch is not None]
        shards = self._settings.shards
        groups: dict[Sequence[int], list[InputRecord]] = defaultdict(list)
        if shards == 1 or self._settings.options.upsert:
            groups[range(shards)] = sketched
        else:
            for each in sketched:
                groups[self._home(each),].append(each)
        longest = max([len(record.sketch or b"") for record in sketched], default=0)
        messages: list[_PendingRequest] = []
        for told, own in groups.items():
            most = max(1, MESSAGE_BYTES // (longest // len(told) + 200))
            for at in range(0, len(own), most):
                messages += self._split(told, own[at : at + most])
        return messages

    def _split(self, shards: Sequence[int], records: list[InputRecord]) -> list[_PendingRequest]:
        """A request for each of the shards, or several if long ids make one too large."""
        request = self._next_request(records)
        request.ids = [record.id for record in records]
        request.times = [record.time for record in records]
        request.sources = [record.source for record in records]
        request.former = {at: record.former for at, record in enumerate(records) if record.former}
        if request.upsert:
            request.edits = [record.edit or _ORDINARY for record in records]
        if self._settings.options.scope_field:
            request.scopes = [record.scope for record in records]
        rows = {shards[0]: {at: each.sketch for at, each in enumerate(records) if each.sketch}}
        if len(shards) > 1:
            request.homes = list(map(self._home, records))
            request.fingerprints = [(each.sketch or b"")[:FINGERPRINT_BYTES] for each in records]
            every_row, rows = rows[shards[0]], {shard: {} for shard in shards}
            for at, row in every_row.items():
                for shard in shards if request.homes[at] < 0 else [request.homes[at]]:
                    rows[shard][at] = row
            for record, home in zip(records, request.homes, strict=True):
                if home == WHICHEVER_KNOWS and record.record.value is not None:
                    record.verdict = _UNKNOWN
        contents = [_encode(replace(request, sketches=rows[shard])) for shard in shards]
        if max(map(len, contents)) > MESSAGE_BYTES and (half := len(records) // 2):
            return self._split(shards, records[:half]) + self._split(shards, records[half:])
        return [
            _PendingRequest(shard, request.sequence, records, content)
            for shard, content in zip(shards, contents, strict=True)
        ]

    def _next_request(self, records: list[InputRecord]) -> Request:
        self._sequence += 1
        partitions = [f"{topic}:{number}" for topic, number in {each.partition for each in records}]
        numbering, upsert = (self._epoch, self._sequence), self._settings.options.upsert
        return Request(self._pipeline.id, *numbering, partitions, upsert=upsert)

    def _home(self, record: InputRecord) -> int:
        settings, edit = self._settings, record.edit or _ORDINARY
        if settings.shards_by_content and not edit.truncates:
            has_text = record.sketch and None not in edit.fields
            return record.route % settings.shards if has_text else WHICHEVER_KNOWS
        if not record.sketch:
            return EVERY_SHARD
        return xxh64_intdigest(record.scope.encode()) % settings.shards

    async def _send(self, batch: PendingBatch, messages: list[_PendingRequest]) -> None:
        buffer, topic = RecordBuffer(), self._pipeline.topics.requests
        for each in messages:
            buffer.add(topic, each.shard, (None, None, each.content, [], None))
            each.content = b""  # or it would be held until the reply
            if not self._in_flight[each.shard]:
                self._last_reply_at[each.shard] = time.monotonic()
            self._in_flight[each.shard].append((each, batch))
        batch.unanswered = len(messages)
        self._batches.append(batch)
        self._bytes_in_flight += batch.size
        self._has_replies.set()  # it may have needed no request
        (await self._producer.send(buffer.pack(self._producer))).require_all()

    def _apply_reply(self, shard: int, reply: Reply) -> None:
        if not (in_flight := self._in_flight[shard]):
            return
        request, batch = in_flight[0]
        place, expected = (reply.sequence, reply.first), (request.sequence, request.answered_count)
        if place < expected:
            return  # a retry delivered the request twice
        if place > expected:
            raise RetriableError(f"a request to shard {shard}, or its reply, has expired")
        self._last_reply_at[shard] = time.monotonic()
        for position, cluster in reply.clusters.items():
            request.records[position].verdict = Verdict("original", None, None, cluster)
        for position, verdict in reply.others.items():
            record = request.records[position]
            if record.record.value is not None:
                record.verdict = combined(record.verdict, verdict) if record.verdict else verdict
        request.answered_count = reply.end
        if request.answered_count == len(request.records):
            in_flight.popleft()
            batch.unanswered -= 1
            self._has_replies.set()


def _encode(request: Request) -> bytes:
    return msgspec.msgpack.encode(RequestRecord(VERSION, request))


@asynccontextmanager
async def open_shard_client(cluster: Cluster, pipeline: Pipeline) -> AsyncIterator[ShardClient]:
    async with open_fetcher(cluster, pipeline.topics.replies.every_partition, "replies") as replies:
        replies.positions = dict(replies.ends)
        yield ShardClient(cluster, pipeline, replies)
