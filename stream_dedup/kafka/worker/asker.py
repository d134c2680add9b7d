"""A relay's conversation with the shards: requests go out, and replies fill in the verdicts."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
from xxhash import xxh64_intdigest

from stream_dedup.dedup.verdict import Verdict, verdict_from
from stream_dedup.kafka.client.admin import Offsets
from stream_dedup.kafka.client.allowance import Allowance
from stream_dedup.kafka.client.cluster import Cluster
from stream_dedup.kafka.client.fetcher import Fetcher, open_fetcher
from stream_dedup.kafka.client.producer import Outbox, Producer
from stream_dedup.kafka.client.retrying import TryAgain
from stream_dedup.kafka.worker.formats import MESSAGE_BYTES, VERSION, Decoder, Reply, Request
from stream_dedup.kafka.worker.intake import InputRecord
from stream_dedup.kafka.worker.pipeline import Pipeline

_ALLOWANCES_IN_FLIGHT = 4
_REPLY_FETCH_BYTES = 2**20
_encode = msgspec.msgpack.Encoder().encode


@dataclass
class Inquiry:
    """Records that are asked about together, and the offsets that follow them."""

    records: list[InputRecord]
    offsets: Offsets
    size: int
    unanswered: int = 0
    """How many of its requests have yet to be answered."""


@dataclass
class _Awaited:
    """A request that has been sent. `heard` of its records have their verdicts."""

    sequence: int
    inquiry: Inquiry
    records: list[InputRecord]
    heard: int = 0


class _EncodedRequest(NamedTuple):
    shard: int
    sequence: int
    records: list[InputRecord]
    content: bytes


class Asker:
    """If a request or a reply is lost, it raises, and the relay starts again."""

    def __init__(
        self, cluster: Cluster, pipeline: Pipeline, allowance: Allowance, replies: Fetcher
    ) -> None:
        self._pipeline, self._allowance, self._replies = pipeline, allowance, replies
        self._settings = settings = pipeline.settings
        self._producer = Producer(cluster)
        self._decode = Decoder(msgspec.msgpack.Decoder(Reply), f"a record in {settings.replies}")
        self._epoch = self._sequence = -1
        self._inquiries: deque[Inquiry] = deque()
        self._bytes_in_flight = 0
        self._awaited: list[deque[_Awaited]] = [deque() for _ in range(settings.shards)]
        self._last_heard = [0.0] * settings.shards
        self._has_answers, self._has_room = asyncio.Event(), asyncio.Event()

    async def take_epoch(self) -> None:
        """It is the offset of an empty request, which is greater than every earlier epoch."""
        outbox, empty = Outbox(), _encode(Request(VERSION, self._pipeline.id))
        outbox.add(self._pipeline.topics.requests, 0, (None, None, empty, [], None))
        sent = await self._producer.send(outbox.pack(self._producer))
        [self._epoch] = sent.require_all().ends.values()

    async def withdraw(self, records: Iterable[InputRecord]) -> None:
        """Has the shards forget these, before they judge or the relay commits anything else."""
        messages = []
        for record in records:
            if record.sketch:
                request = self._next_request([record])
                request.withdrawn = [(record.id, record.source)]
                messages.append(
                    _EncodedRequest(self._shard_of(record), self._sequence, [], _encode(request))
                )
        if messages:
            await self._send(Inquiry([], {}, 0), messages)

    async def ask(self, inquiry: Inquiry) -> None:
        """Waits for room first. That is the back-pressure, and what bounds a relay's memory."""
        while self._bytes_in_flight >= _ALLOWANCES_IN_FLIGHT * self._allowance.bytes:
            self._has_room.clear()
            await self._has_room.wait()
        await self._send(inquiry, await asyncio.to_thread(self._messages, inquiry.records))

    async def listen(self) -> None:
        key, deadline = b"%d" % self._epoch, self._settings.client.deadline
        while True:
            for (_, shard), records in (await self._replies.read(_REPLY_FETCH_BYTES)).items():
                for record in records:
                    if record.key == key:
                        self._hear(shard, self._decode(record.value))
            for shard, awaited in enumerate(self._awaited):
                if awaited and time.monotonic() > self._last_heard[shard] + deadline:
                    self._allowance.shrink()
                    raise TryAgain(f"shard {shard} has not answered for {deadline:g} s")

    async def answered(self) -> list[Inquiry]:
        """The oldest inquiry once it has all its verdicts, and those after it that have, too."""
        inquiries, size = self._inquiries, 0
        found: list[Inquiry] = []
        while not inquiries or inquiries[0].unanswered:
            self._has_answers.clear()
            await self._has_answers.wait()
        while inquiries and not inquiries[0].unanswered:
            size += inquiries[0].size
            if found and size > self._allowance.bytes:
                break
            found.append(inquiries.popleft())
        return found

    def make_room(self, committed: list[Inquiry]) -> None:
        self._bytes_in_flight -= sum(inquiry.size for inquiry in committed)
        self._has_room.set()

    def _messages(self, records: list[InputRecord]) -> list[_EncodedRequest]:
        asked = [record for record in records if record.sketch is not None]
        shards = self._settings.shards
        homes = [self._shard_of(record) for record in asked] if shards > 1 else []
        most = max(1, MESSAGE_BYTES // (self._settings.sketcher.settings.row_bytes + 200))
        messages: list[_EncodedRequest] = []
        for shard in range(shards):
            own, sketches = asked, [record.sketch for record in asked]
            if shards > 1 and self._settings.options.upsert:
                pairs = zip(sketches, homes, strict=True)
                sketches = [each if home == shard or not each else None for each, home in pairs]
            elif shards > 1:
                own = [record for record, home in zip(asked, homes, strict=True) if home == shard]
                sketches = [record.sketch for record in own]
            for at in range(0, len(own), most):
                messages += self._split(shard, own[at : at + most], sketches[at : at + most])
        return messages

    def _split(
        self, shard: int, records: list[InputRecord], sketches: list[bytes | None]
    ) -> Iterator[_EncodedRequest]:
        """One message, or several if long ids make it too large."""
        request = self._next_request(records)
        request.ids = [record.id for record in records]
        request.times = [record.time for record in records]
        request.sources = [record.source for record in records]
        request.sketches = sketches
        if self._settings.options.scope_field:
            request.scopes = [record.scope for record in records]
        if len(content := _encode(request)) <= MESSAGE_BYTES or len(records) == 1:
            yield _EncodedRequest(shard, request.sequence, records, content)
        else:
            half = len(records) // 2
            yield from self._split(shard, records[:half], sketches[:half])
            yield from self._split(shard, records[half:], sketches[half:])

    def _next_request(self, records: list[InputRecord]) -> Request:
        self._sequence += 1
        partitions = [f"{topic}:{number}" for topic, number in {each.read_from for each in records}]
        turn, upsert = (self._epoch, self._sequence), self._settings.options.upsert
        return Request(VERSION, self._pipeline.id, *turn, partitions, upsert=upsert)

    def _shard_of(self, record: InputRecord) -> int:
        return xxh64_intdigest(record.scope.encode()) % self._settings.shards

    async def _send(self, inquiry: Inquiry, messages: list[_EncodedRequest]) -> None:
        outbox = Outbox()
        for shard, sequence, records, content in messages:
            outbox.add(self._pipeline.topics.requests, shard, (None, None, content, [], None))
            if not self._awaited[shard]:
                self._last_heard[shard] = time.monotonic()
            self._awaited[shard].append(_Awaited(sequence, inquiry, records))
        inquiry.unanswered = len(messages)
        self._inquiries.append(inquiry)
        self._bytes_in_flight += inquiry.size
        self._has_answers.set()  # it may have needed no request
        (await self._producer.send(outbox.pack(self._producer))).require_all()

    def _hear(self, shard: int, reply: Reply) -> None:
        awaited = self._awaited[shard]
        if not awaited or (reply.sequence, reply.first) < (awaited[0].sequence, awaited[0].heard):
            return  # the request was doubled on its way
        request = awaited[0]
        if (reply.sequence, reply.first) != (request.sequence, request.heard):
            raise TryAgain(f"a request to shard {shard}, or its reply, has expired")
        self._last_heard[shard] = time.monotonic()
        for record, cluster in zip(request.records[reply.first :], reply.clusters, strict=False):
            if cluster:
                record.verdict = Verdict("original", None, None, cluster)
        for position, members in reply.others.items():
            record = request.records[position]
            if members and record.record.value is not None:
                record.verdict = verdict_from(members)
        for position in reply.passing:
            request.records[position].must_pass = True
        request.heard += len(reply.clusters)
        if request.heard == len(request.records):
            awaited.popleft().inquiry.unanswered -= 1
            self._has_answers.set()


@asynccontextmanager
async def open_asker(
    cluster: Cluster, pipeline: Pipeline, allowance: Allowance
) -> AsyncIterator[Asker]:
    async with open_fetcher(cluster, pipeline.topics.replies.every_partition, "replies") as replies:
        replies.positions = dict(replies.ends)
        yield Asker(cluster, pipeline, allowance, replies)
