"""Routes requests to partition leaders and coordinators, and retries them when those move."""

import asyncio
import random
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Container, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn, Self, TypeVar

from aiokafka import TopicPartition
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.metadata import MetadataRequest

from stream_dedup.errors import StreamDedupError
from stream_dedup.kafka.client.codes import RETRIABLE, BrokerError, Code, check
from stream_dedup.kafka.client.connections import Connections, NoAnswerError
from stream_dedup.kafka.client.retrying import RetriableError, describe, retry, retry_forever
from stream_dedup.kafka.client.settings import Address, ClientSettings, brokers_in

T = TypeVar("T")
Answers = dict[TopicPartition, tuple[Any, ...]]
"""Each partition's part of a response: its error code, then the other fields."""
_Successor = Callable[[Address], Awaitable[Collection[Address]]]
"""Asks the given broker where a waiting request would go now."""

GROUP, TRANSACTION = 0, 1  # the kinds of coordinator

_FIRST_PAUSE, _LONGEST_PAUSE = 0.002, 0.25
_SUSPECT_SECONDS = 1.5  # longer than an idle fetch waits
_WATCH_SECONDS = 0.5
_WATCH = "watch"  # the channel for asking about a broker that does not answer
_TRANSACTION_IS_ENDING = Code.CONCURRENT_TRANSACTIONS, Code.UNSTABLE_OFFSET_COMMIT


class UnknownOutcomeError(RetriableError):
    """A request that must not be repeated got no answer."""


class CoordinatorMovedError(RetriableError):
    """A write was abandoned because its coordinator moved. Its broker may still act on it."""


def by_topic(rows: Iterable[tuple[TopicPartition, Any]]) -> list[tuple[str, list[Any]]]:
    """Groups the rows by topic, as requests nest them."""
    topics = defaultdict(list)
    for partition, row in rows:
        topics[partition.topic].append(row)
    return list(topics.items())


class Cluster:
    """The connections and routes of one attempt at one job. After an error, close it.

    While a request waits, other brokers are asked whether its leader or coordinator has moved. So
    a frozen broker delays it only until the cluster has noticed.
    """

    def __init__(
        self, client: ClientSettings, on_throttle: Callable[[float], None] | None = None
    ) -> None:
        self.client = client
        self.route_changes = 0
        """How often an error has made it look up the leaders again."""
        self.last_coordinators: dict[tuple[int, str], Address] = {}
        """By kind and name, the one that last answered. It is kept after errors."""
        self._connections = Connections(client, on_throttle)
        self._choosing = asyncio.Lock()
        self._any_broker: Address | None = None
        self._last_failed: Address | None = None
        self._leaders: dict[TopicPartition, Address] = {}
        self._coordinators: dict[tuple[int, str], Address] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._connections.close()

    async def retry(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Repeats `attempt` after retriable errors. After `request.timeout.ms` it raises them."""
        give_up = time.monotonic() + self.client.deadline

        def reroute(error: Exception) -> None:
            code = None
            if isinstance(error, BrokerError):
                code, error.broker = error.code, error.broker or str(self._any_broker or "")
            may_pass = code in RETRIABLE or isinstance(error, NoAnswerError)
            if not may_pass or time.monotonic() > give_up:
                raise error
            if code not in _TRANSACTION_IS_ENDING:
                self._forget_routes()

        return await retry(attempt, reroute, _FIRST_PAUSE, _LONGEST_PAUSE)

    async def send(self, request: Any, broker: Address | None = None) -> Any:
        """Sends a request once, to the given broker or else to any. The caller checks its codes."""
        if broker:
            return await self._send(request, broker, "", self._live_brokers)
        async with self._choosing:
            broker = self._any_broker = self._any_broker or await self._choose_broker("")
        return await self._send(request, broker, "", None)

    async def send_to_coordinator(
        self,
        kind: int,
        name: str,
        request: Any,
        accept: Callable[[Any], T],
        *,
        may_repeat: bool = True,
    ) -> T:
        """Returns `accept(response)` from the coordinator of a group or a transactional id.

        `accept` must `check` the response. Without `may_repeat`, a request that was sent and not
        answered raises UnknownOutcomeError.
        """
        find = partial(self._find_coordinator, kind, name)

        async def attempt() -> T:
            if not (coordinator := self._coordinators.get((kind, name))):
                [coordinator] = await find()
                self._coordinators[kind, name] = coordinator
            try:
                response = await self._send(request, coordinator, "", find)
                self.last_coordinators[kind, name] = coordinator
                return accept(response)
            except BrokerError as error:
                error.broker = str(coordinator)
                raise
            except NoAnswerError as error:
                if may_repeat or not error.was_sent:
                    raise
                self._forget_routes()
                raise UnknownOutcomeError(f"{error}, during a commit") from error

        return await self.retry(attempt)

    async def while_coordinator_stays(self, kind: int, name: str, work: Awaitable[T]) -> T:
        """Awaits `work`, which depends on the coordinator that last answered for `name`.

        If that role moves meanwhile, it cancels `work` and raises CoordinatorMovedError.
        """
        coordinator = self.last_coordinators[kind, name]
        find = partial(self._find_coordinator, kind, name)
        moved = CoordinatorMovedError(
            f"broker {coordinator} stopped being the coordinator of {name} while a write waited"
        )
        return await self._unless_replaced(work, coordinator, find, moved)

    async def send_to_leaders(
        self,
        partitions: Collection[TopicPartition],
        request: Callable[[list[TopicPartition]], Any],
        channel: str = "",
        expected: Container[int] = (),
    ) -> Answers:
        """Sends each leader `request(its partitions)`, and returns every partition's answer.

        The error codes in `expected` are returned. Others are retried, or raised as BrokerError.
        """
        answers: Answers = {}

        async def send_to_one(leader: Address, led: list[TopicPartition]) -> None:
            async def successor(asked: Address) -> list[Address]:
                metadata = await self._ask(_metadata_request({at.topic for at in led}), asked)
                now = _leaders_in(metadata)
                moved = [now[at] for at in led if now.get(at, leader) != leader]
                return moved or [leader]

            failures = []
            response = await self._send(request(led), leader, channel, successor)
            for topic, rows, *_ in response.topics:
                for number, code, *rest in rows:
                    if code and code not in expected:
                        failures.append(BrokerError(code, topic, str(leader)))
                    else:
                        answers[TopicPartition(topic, number)] = code, *rest
            if failures:
                raise min(failures, key=lambda failure: failure.code in RETRIABLE)

        async def attempt() -> Answers:
            leaders = await self.leaders([each for each in partitions if each not in answers])
            sending = (send_to_one(*each) for each in leaders.items())
            for error in await asyncio.gather(*sending, return_exceptions=True):
                if error:
                    raise error
            return answers

        return await self.retry(attempt)

    async def leaders(
        self, partitions: Collection[TopicPartition]
    ) -> dict[Address, list[TopicPartition]]:
        """Groups the partitions by leader. Raises a retriable BrokerError if one has none."""
        while unknown := {each.topic for each in partitions if each not in self._leaders}:
            metadata = await self.metadata(unknown)
            for code, topic, *_ in metadata.topics:
                check(code, topic)
            self._leaders |= _leaders_in(metadata)
            for each in partitions:
                if each.topic in unknown and each not in self._leaders:
                    check(Code.LEADER_NOT_AVAILABLE, f"{each.topic}:{each.partition}")
        led = defaultdict(list)
        for each in partitions:
            led[self._leaders[each]].append(each)
        return led

    async def metadata(self, topics: Collection[str] | None, broker: Address | None = None) -> Any:
        """Describes topics without creating them. None means all topics, which can be slow."""
        metadata = await self.send(_metadata_request(topics), broker)
        self.client.known.learn(metadata)
        return metadata

    def _forget_routes(self) -> None:
        self.route_changes += 1
        self._any_broker = None
        self._leaders.clear()
        self._coordinators.clear()

    async def _choose_broker(self, channel: str, last: Address | None = None) -> Address:
        """Chooses at random, so that one broker with stale metadata cannot mislead every retry."""
        learned = list(self.client.known.brokers.values())
        random.shuffle(learned)
        brokers = list(dict.fromkeys([*learned, *self.client.bootstrap]))
        brokers.sort(key=lambda broker: broker == (last or self._last_failed))
        return await self._connections.first_to_answer(brokers, channel)

    async def _send(
        self, request: Any, broker: Address, channel: str, successor: _Successor | None
    ) -> Any:
        """Sends a request, and abandons it and its connection if the broker is replaced."""
        sending = self._connections.send(request, broker, channel)
        replaced = NoAnswerError(broker, "no answer, and another broker took over")
        try:
            return await self._unless_replaced(sending, broker, successor, replaced)
        except NoAnswerError as error:
            if error is replaced:
                self._connections.drop(broker, channel)
            self._last_failed = broker
            raise

    async def _unless_replaced(
        self, work: Awaitable[T], broker: Address, successor: _Successor | None, error: Exception
    ) -> T:
        """Awaits `work`, or cancels it and raises `error` once `successor` names another broker.

        Without a `successor` any broker will do, and it is cancelled if only others respond.
        """
        working = asyncio.ensure_future(work)
        watching: list[asyncio.Task[None]] = []

        def watch() -> None:
            if len(self._addresses()) > 1:
                watching.append(asyncio.create_task(self._until_replaced(broker, successor)))
                watching[0].add_done_callback(lambda _: working.cancel())

        timer = asyncio.get_running_loop().call_later(_SUSPECT_SECONDS, watch)
        try:
            return await working
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if not (watching and watching[0].done()) or (task and task.cancelling()):
                raise
            watching[0].result()
            raise error from None
        finally:
            timer.cancel()
            for watcher in watching:
                watcher.cancel()

    async def _until_replaced(self, broker: Address, successor: _Successor | None) -> None:
        while True:
            # Failures here say nothing about the waiting request, which has its own timeout.
            with suppress(BrokerError, RetriableError, OSError, StreamDedupError):
                if successor:
                    other = await self._choose_broker(_WATCH, last=broker)
                    async with asyncio.timeout(_SUSPECT_SECONDS):
                        if broker not in await successor(other):
                            return
                else:
                    order = [broker, *self._addresses() - {broker}]
                    if await self._connections.first_to_answer(order, _WATCH) != broker:
                        return
            await asyncio.sleep(_WATCH_SECONDS)

    def _addresses(self) -> set[Address]:
        return {*self.client.known.brokers.values()}

    async def _ask(self, request: Any, broker: Address) -> Any:
        return await self._connections.send(request, broker, _WATCH)

    async def _find_coordinator(
        self, kind: int, name: str, asked: Address | None = None
    ) -> list[Address]:
        lookup = FindCoordinatorRequest(name, kind)
        found = await (self._ask(lookup, asked) if asked else self.send(lookup))
        check(found.error_code, name)
        return [Address(found.host, found.port)]

    async def _live_brokers(self, asked: Address) -> list[Address]:
        return [*brokers_in(await self._ask(_metadata_request([]), asked)).values()]


async def retry_on_cluster(
    activity: str,
    client: ClientSettings,
    work: Callable[[Cluster], Awaitable[T]],
    on_failure: Callable[[Exception], None] = lambda error: None,
) -> T:
    """As `retry_forever`, with new connections for each attempt."""

    async def attempt() -> T:
        with Cluster(client) as cluster:
            return await work(cluster)

    return await retry_forever(activity, attempt, on_failure)


def _metadata_request(topics: Collection[str] | None) -> Any:
    names = None if topics is None else list(topics)
    return MetadataRequest(names, allow_auto_topic_creation=False)


def _leaders_in(metadata: Any) -> dict[TopicPartition, Address]:
    brokers = brokers_in(metadata)
    return {
        TopicPartition(topic, number): brokers[leader]
        for _, topic, _, partitions in metadata.topics
        for _, number, leader, *_ in partitions
        if leader in brokers
    }


def run_once(activity: str, client: ClientSettings, work: Callable[[Cluster], Awaitable[T]]) -> T:
    """For a command that somebody waits for. A failure is an error: "cannot ACTIVITY"."""

    def give_up(error: Exception) -> NoReturn:
        raise StreamDedupError(f"cannot {activity}: {describe(error)}")

    return asyncio.run(retry_on_cluster(activity, client, work, give_up))
