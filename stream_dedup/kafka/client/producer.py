"""Writing records in whole batches, plainly or in transactions."""

import asyncio
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

from aiokafka import TopicPartition
from aiokafka.protocol.transaction import (
    AddOffsetsToTxnRequest,
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
)

from stream_dedup.kafka.client._records import Encoder
from stream_dedup.kafka.client.batches import Outgoing, OutgoingBatch, new_encoder, pack
from stream_dedup.kafka.client.cluster import GROUP, TRANSACTION, Answers, Cluster, by_topic
from stream_dedup.kafka.client.codes import RETRIABLE, BrokerError, Code, check, code_name
from stream_dedup.kafka.client.protocol import (
    NO_TAGS,
    DescribeTransactions,
    Produce,
    TxnOffsetCommit,
    tagged,
)
from stream_dedup.kafka.client.settings import CODECS
from stream_dedup.kafka.client.topic import Headers, Topic
from stream_dedup.kafka.errors import TopicError, UnsupportedRequestError

T = TypeVar("T")

_ALL_REPLICAS = -1
_ABORT_SECONDS = 2
_CORRUPT_ATTEMPTS = 3  # the damage may have happened on the way
# The errors that a record can be the cause of.
_REFUSALS: dict[int, str] = {
    Code.CORRUPT_MESSAGE: "it is corrupt",
    Code.MESSAGE_TOO_LARGE: "it is over max.message.bytes",
    Code.RECORD_LIST_TOO_LARGE: "it is over segment.bytes",
    Code.INVALID_TIMESTAMP: "its timestamp is out of range",
    Code.UNSUPPORTED_FOR_MESSAGE_FORMAT: "the topic's message format cannot hold it",
    Code.INVALID_RECORD: "it is not valid for that topic",
}


class Member(NamedTuple):
    """A member of one generation of a group. The default is a non-member, which is not fenced."""

    generation: int = -1
    id: str = ""


class Seal(NamedTuple):
    """Lets a successor commit a transaction whose producer may already have asked for that.

    An abort could split it. A coordinator of Kafka 4.4 that is killed, and is back within its
    session, commits some partitions by a decision that no other broker has heard of. So a complete
    transaction includes `partition`, which it never writes, and the coordinator replicates that.

    `require_lease` raises unless the producer is surely still in its group. Without it, a producer
    could begin its next transaction just before its successor's EndTxn arrives.
    """

    partition: TopicPartition
    require_lease: Callable[[], None]


class RefusedRecord(NamedTuple):
    """A record that the broker would not take. `tag` is the last member of its `Outgoing`."""

    tag: Any
    topic: str
    cause: str


@dataclass
class Sent:
    """The outcome of `Producer.send`."""

    ends: dict[TopicPartition, int] = field(default_factory=dict)
    """The offset after each partition's last record."""
    refusals: list[RefusedRecord] = field(default_factory=list)

    def require_all(self) -> "Sent":
        for refusal in self.refusals:
            raise TopicError(refusal.cause)
        return self


class RecordBuffer:
    """Records to send, by partition. It may be filled and packed in any thread.

    Each is encoded at once, while it is in the CPU's cache, and only its tag is kept.
    """

    def __init__(self) -> None:
        self._encoders: dict[tuple[Topic, int], Encoder] = {}

    def add(self, topic: Topic, partition: int, record: Outgoing) -> None:
        self._encoder(topic, partition).add(record)

    def add_all(self, topic: Topic, partitions: list[int], records: Iterable[Outgoing]) -> None:
        adders = {partition: self._encoder(topic, partition).add for partition in set(partitions)}
        for partition, record in zip(partitions, records, strict=True):
            adders[partition](record)

    def pack(self, producer: "Producer") -> "Packed":
        return {
            TopicPartition(topic.name, partition): deque(pack(topic, encoder, producer.codec_id))
            for (topic, partition), encoder in self._encoders.items()
        }

    def _encoder(self, topic: Topic, partition: int) -> Encoder:
        if (topic, partition) not in self._encoders:
            self._encoders[topic, partition] = new_encoder(topic)
        return self._encoders[topic, partition]


Packed = dict[TopicPartition, deque[OutgoingBatch]]


class Producer:
    """Writes with acks=all, at least once: a batch that is retried may be stored twice."""

    transactional_id: str | None = None

    def __init__(self, cluster: Cluster, channel: str = "produce") -> None:
        self._cluster, self._channel = cluster, channel
        self.codec_id = CODECS.index(cluster.client.compression)

    def batches(self, topic: Topic, records: list[Outgoing]) -> Iterable[OutgoingBatch]:
        encoder = new_encoder(topic)
        for record in records:
            encoder.add(record)
        return pack(topic, encoder, self.codec_id)

    async def send(self, packed: Packed) -> Sent:
        """Writes the batches in order. A refused batch is halved to find the records at fault."""
        sent, queues = Sent(), dict(packed)
        while queues:
            batches = {partition: queue.popleft() for partition, queue in queues.items()}
            for partition, (code, offset, *_) in (await self._produce(batches)).items():
                topic, tags, *_ = batches[partition]
                if not code:
                    sent.ends[partition] = offset + len(tags)
                    self._delivered(partition, len(tags))
                elif len(tags) == 1:
                    reason = f"{_REFUSALS[code]} ({code_name(code)})"
                    cause = f"topic {topic.name} refused a record: {reason}"
                    sent.refusals.append(RefusedRecord(tags[0], topic.name, cause))
                else:
                    records = batches[partition].records()
                    halves = records[: len(records) // 2], records[len(records) // 2 :]
                    again = [batch for half in halves for batch in self.batches(topic, half)]
                    queues[partition].extendleft(reversed(again))
            queues = {partition: queue for partition, queue in queues.items() if queue}
        return sent

    async def send_one(
        self, topic: Topic, partition: int, value: bytes | None, headers: Headers = ()
    ) -> int:
        """Returns the offset after the record. Raises TopicError if it is refused."""
        batches = deque(self.batches(topic, [(None, None, value, headers, None)]))
        at = TopicPartition(topic.name, partition)
        return (await self.send({at: batches})).require_all().ends[at]

    async def _produce(self, batches: Mapping[TopicPartition, OutgoingBatch]) -> Answers:
        contents = {at: batch.framed(self._stamp(at)) for at, batch in batches.items()}
        timeout = self._cluster.client.request_timeout_ms

        def request(led: list[TopicPartition]) -> Any:
            topics = by_topic((each, (each.partition, contents[each])) for each in led)
            return Produce(self.transactional_id, _ALL_REPLICAS, timeout, topics)

        answers: Answers = {}
        unsent = list(contents)
        for _ in range(_CORRUPT_ATTEMPTS):
            answers |= await self._cluster.send_to_leaders(
                unsent, request, self._channel, expected=_REFUSALS
            )
            if not (unsent := [at for at in unsent if answers[at][0] == Code.CORRUPT_MESSAGE]):
                break
        return answers

    def _stamp(self, partition: TopicPartition) -> tuple[int, int, int] | None:
        return None

    def _delivered(self, partition: TopicPartition, count: int) -> None:
        pass


class TransactionalProducer(Producer):
    """What it sends between two commits counts once, or not at all. Discard it after an error.

    An epoch ends with a seal, an EndTxn or a TxnOffsetCommit that gets no answer. That request
    could still arrive, and would then act on a later transaction of the same epoch (KIP-890). So it
    raises UnknownOutcomeError, and the next `start` moves to a new epoch. That is also what ends
    the transaction after a write that failed or was cancelled. An abort could overtake the write,
    which a broker before Kafka 3.6 would then leave hanging.
    """

    transactional_id: str

    def __init__(self, cluster: Cluster, transactional_id: str, seal: Seal | None = None) -> None:
        super().__init__(cluster, "transactions")
        self.transactional_id, self._seal = transactional_id, seal
        self.is_open = False
        """Whether a transaction may have begun, and is this producer's to end."""
        self._identity = -1, -1  # the producer's id and epoch
        self._sequences: dict[TopicPartition, int] = defaultdict(int)
        self._ask_coordinator = partial(cluster.send_to_coordinator, TRANSACTION, transactional_id)

    async def start(self) -> None:
        """Fences the earlier producers of this id. What they left open is aborted unless sealed."""
        if self._seal:
            with suppress(UnsupportedRequestError):
                await self._cluster.retry(partial(self._commit_if_sealed, self._seal))
        timeout = self._cluster.client.transaction_timeout_ms
        response = await self._send_control(InitProducerIdRequest(self.transactional_id, timeout))
        self._identity = response.producer_id, response.producer_epoch

    async def _commit_if_sealed(self, seal: Seal) -> None:
        """Tells only the broker that saw the seal, since another may have a later transaction."""

        def accept(response: Any) -> tuple[int, int] | None:
            [(code, name, state, _, _, producer, epoch, topics, _)] = response.transactions
            if state == "PrepareCommit":  # which its successor may not know of
                code = Code.CONCURRENT_TRANSACTIONS
            if code != Code.TRANSACTIONAL_ID_NOT_FOUND:
                check(code, name)
            included = [(topic, number) for topic, numbers, _ in topics for number in numbers]
            return (producer, epoch) if state == "Ongoing" and seal.partition in included else None

        name = self.transactional_id
        if identity := await self._ask_coordinator(DescribeTransactions([name]), accept):
            seal.require_lease()
            coordinator = self._cluster.last_coordinators[TRANSACTION, name]
            response = await self._cluster.send(EndTxnRequest(name, *identity, True), coordinator)
            if response.error_code in RETRIABLE:  # after any other, it has been ended meanwhile
                raise BrokerError(response.error_code, name, str(coordinator))

    async def include(self, partitions: Collection[TopicPartition]) -> None:
        """Adds partitions to the transaction. The broker checks the permission to write here."""
        if self._seal and not self.is_open:
            self._seal.require_lease()
        self.is_open = True
        await self._add_partitions(partitions, may_repeat=True)

    async def _add_partitions(
        self, partitions: Collection[TopicPartition], *, may_repeat: bool
    ) -> None:
        def accept(response: Any) -> None:
            codes = [(code, topic) for topic, rows in response.errors for _, code in rows]
            # When one partition fails, the others get OPERATION_NOT_ATTEMPTED.
            codes.sort(key=lambda each: each[0] == Code.OPERATION_NOT_ATTEMPTED)
            for code, topic in codes:
                denied = code == Code.TRANSACTIONAL_ID_AUTHORIZATION_FAILED
                check(code, self.transactional_id if denied else topic)

        topics = by_topic((each, each.partition) for each in partitions)
        request = AddPartitionsToTxnRequest(self.transactional_id, *self._identity, topics)
        await self._ask_coordinator(request, accept, may_repeat=may_repeat)

    async def send(self, packed: Packed) -> Sent:
        if not packed:
            return Sent()
        await self.include(packed)
        return await self._await_write(super().send(packed))

    async def send_offsets(
        self,
        offsets: Mapping[TopicPartition, int],
        group: str,
        member: Member | None = None,
        leader_epochs: Mapping[TopicPartition, int] = {},
    ) -> None:
        """Adds a group's offsets to the transaction, with the transactional id as metadata."""

        def accept(response: Any) -> None:
            for topic, rows, _ in response.topics:
                for _, code, _ in rows:
                    denied = code == Code.GROUP_AUTHORIZATION_FAILED
                    check(code, group if denied else topic)

        self.is_open = True
        name = self.transactional_id
        await self._send_control(AddOffsetsToTxnRequest(name, *self._identity, group), about=group)
        topics = tagged(
            by_topic(
                (at, (at.partition, offset, leader_epochs.get(at, -1), name, NO_TAGS))
                for at, offset in offsets.items()
            )
        )
        request = TxnOffsetCommit(name, group, *self._identity, *(member or Member()), None, topics)
        try:
            await self._await_write(
                self._cluster.send_to_coordinator(GROUP, group, request, accept, may_repeat=False)
            )
        except BrokerError:
            self.is_open = True  # every copy of the request was answered
            raise

    async def end(self, *, commit: bool) -> None:
        if self.is_open:
            self.is_open = False  # if this fails, only the next `start` can know how it ended
            if commit and self._seal:
                await self._add_partitions([self._seal.partition], may_repeat=False)
            request = EndTxnRequest(self.transactional_id, *self._identity, commit)
            await self._send_control(request, may_repeat=False)

    async def commit(self) -> None:
        await self.end(commit=True)

    async def _send_control(self, request: Any, about: str = "", *, may_repeat: bool = True) -> Any:
        def accept(response: Any) -> Any:
            denied = response.error_code == Code.TRANSACTIONAL_ID_AUTHORIZATION_FAILED
            check(response.error_code, about if about and not denied else self.transactional_id)
            return response

        return await self._ask_coordinator(request, accept, may_repeat=may_repeat)

    async def _await_write(self, write: Awaitable[T]) -> T:
        """Raises CoordinatorMovedError if the write is slow and the coordinator moves meanwhile.

        The write's broker verifies it with the transaction's coordinator, and would wait for a
        frozen one for its whole `request.timeout.ms`. Starting again is quicker.
        """
        self.is_open = False  # until the write has been answered
        done = await self._cluster.while_coordinator_stays(
            TRANSACTION, self.transactional_id, write
        )
        self.is_open = True
        return done

    def _stamp(self, partition: TopicPartition) -> tuple[int, int, int]:
        """The producer id, epoch and sequence number, by which the broker detects a retry."""
        return *self._identity, self._sequences[partition]

    def _delivered(self, partition: TopicPartition, count: int) -> None:
        self._sequences[partition] = (self._sequences[partition] + count) % 2**31


@asynccontextmanager
async def open_producer(
    cluster: Cluster, transactional_id: str, seal: Seal | None = None
) -> AsyncIterator[TransactionalProducer]:
    """Yields a started producer, and aborts its transaction on the way out if it `is_open`."""
    producer = TransactionalProducer(cluster, transactional_id, seal)
    await producer.start()
    try:
        yield producer
    finally:
        # Readers wait behind an open transaction. If this fails, the next `start` ends it.
        with suppress(Exception):
            async with asyncio.timeout(_ABORT_SECONDS):
                await producer.end(commit=False)
