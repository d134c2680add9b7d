"""Retries activities after temporary failures, and runs and stops them as tasks."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from aiokafka import errors

from stream_dedup.errors import SettingsError, StreamDedupError
from stream_dedup.kafka.client.codes import BrokerError, Code
from stream_dedup.kafka.errors import AccessError, UnsupportedRequestError

log = logging.getLogger(__name__)

T = TypeVar("T")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_RESOURCES: dict[int, str] = {
    Code.TOPIC_AUTHORIZATION_FAILED: "topic",
    Code.GROUP_AUTHORIZATION_FAILED: "group",
    Code.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "transactional id",
    Code.CLUSTER_AUTHORIZATION_FAILED: "cluster",
}
_LIMITED_SETTINGS: dict[int, str] = {
    Code.INVALID_SESSION_TIMEOUT: "session.timeout.ms",
    Code.INVALID_TRANSACTION_TIMEOUT: "transaction.timeout.ms",
}


class RetriableError(Exception):
    """A failure that may pass. Its message is written for the log."""


async def retry(
    attempt: Callable[[], Awaitable[T]],
    on_failure: Callable[[Exception], None],
    first_pause: float,
    longest_pause: float,
) -> T:
    """Repeats `attempt` until it returns, or until `on_failure` raises. Pauses double."""
    pause = first_pause
    while True:
        started = time.monotonic()
        try:
            return await attempt()
        except Exception as error:
            on_failure(error)
        if time.monotonic() - started > 2 * longest_pause:
            pause = first_pause
        await asyncio.sleep(pause * random.uniform(0.8, 1.2))
        pause = min(2 * pause, longest_pause)


async def retry_forever(
    activity: str,
    attempt: Callable[[], Awaitable[T]],
    on_failure: Callable[[Exception], None] = lambda error: None,
) -> T:
    """Retries, and logs each failure, unless it is one that waiting will not mend."""

    def report(error: Exception) -> None:
        if isinstance(error, StreamDedupError):
            raise error
        if isinstance(error, BrokerError) and (fatal := _fatal(error)):
            raise fatal from None
        raise_if_cancelled()
        on_failure(error)
        is_bug = not isinstance(error, BrokerError | RetriableError | errors.KafkaError | OSError)
        log.warning("%s: %s; waiting to try again", activity, describe(error), exc_info=is_bug)

    return await retry(attempt, report, _FIRST_PAUSE, _LONGEST_PAUSE)


async def run_together(*activities: Coroutine[Any, Any, None]) -> None:
    """Runs the activities until one returns or raises, and then cancels the others.

    A TaskGroup would wrap the error and, before Python 3.13, leave the caller marked as cancelled.
    """
    tasks = [asyncio.create_task(activity) for activity in activities]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        await stop(*tasks)


async def stop(*tasks: asyncio.Task[Any]) -> None:
    """Cancels the tasks, and waits for their clean-up even if the caller is cancelled too."""
    for task in tasks:
        task.cancel()
    ending = asyncio.gather(*tasks, return_exceptions=True)
    try:
        await asyncio.shield(ending)
    except asyncio.CancelledError:
        await ending
        raise


def raise_if_cancelled() -> None:
    """An error that comes while a task cleans up takes the place of its cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError from None


def _fatal(error: BrokerError) -> StreamDedupError | None:
    if resource := _RESOURCES.get(error.code):
        return AccessError(
            f"the cluster denies this user access to {f'{resource} {error.about}'.strip()}; "
            "grant the ACLs listed in docs/reference/security.md"
        )
    if setting := _LIMITED_SETTINGS.get(error.code):
        return SettingsError(f"the broker does not allow this {setting} (--kafka-config)")
    if error.code == Code.UNSUPPORTED_VERSION:  # in one partition's part of a response
        return UnsupportedRequestError(str(error))
    return None


def describe(error: Exception) -> str:
    return str(error) or type(error).__name__
