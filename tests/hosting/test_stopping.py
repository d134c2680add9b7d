"""A stop takes effect whatever else is being cancelled at that moment."""

import asyncio
import signal
from contextlib import nullcontext, suppress

import pytest

from stream_dedup.hosting.host import _until_stopped
from stream_dedup.kafka.errors import OtherRuleError
from stream_dedup.kafka.worker.stats import WorkerStats
from stream_dedup.kafka.worker.worker import Process, run_worker


async def terminate():
    signal.raise_signal(signal.SIGTERM)
    await asyncio.sleep(0.1)


def test_a_signal_during_a_timeout_of_the_service_stops_it():
    async def main():
        with suppress(TimeoutError):
            async with asyncio.timeout(0):
                try:
                    await asyncio.Event().wait()
                finally:
                    await terminate()
        pytest.fail("it went on")

    asyncio.run(_until_stopped(main))


def test_a_second_signal_lets_the_clean_up_finish():
    steps = []

    async def main():
        try:
            await terminate()
            steps.append("went on")
        finally:
            await terminate()
            steps.append("cleaned up")

    asyncio.run(_until_stopped(main))
    assert steps == ["cleaned up"]


def test_a_worker_that_is_stopped_as_it_meets_another_rule_does_not_try_again():
    attempts = []

    async def join(process):
        assert not attempts
        attempts.append(process)
        try:
            await terminate()
        finally:  # a TaskGroup raises its tasks' errors in place of the cancellation
            raise OtherRuleError("another rule")

    process = Process(None, nullcontext(), WorkerStats(), None)
    asyncio.run(_until_stopped(lambda: run_worker(process, [join])))
    assert attempts == [process]
