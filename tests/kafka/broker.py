"""The broker that all Kafka tests share. Import `kafka` into a conftest.py to use it."""

import atexit
import functools
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from ops.broker import Broker, missing_tools
from tests.kafka.driver import Driver

_QUICK_COMPACTION = {"log.cleaner.backoff.ms": 200}


def require_java() -> None:
    if missing := missing_tools():
        pytest.skip(f"the Kafka tests need Java and Maven; not found: {', '.join(missing)}")


@functools.cache
def shared_broker() -> Broker:
    """Started on first use, and only once, however many conftest files import the fixture."""
    cleanup = ExitStack()
    atexit.register(cleanup.close)
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="broker-")))
    # As on most clusters, a client that asks about a topic creates it. The product must not.
    settings = {"auto.create.topics.enable": "true", **_QUICK_COMPACTION}
    return cleanup.enter_context(Broker(folder, settings=settings))


@pytest.fixture
def kafka():
    """A Driver for the shared broker. Name topics with `unique`."""
    require_java()
    with Driver(shared_broker().address) as driver:
        yield driver
