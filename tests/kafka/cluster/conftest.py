"""Tests on three brokers: `make test-cluster`. Each test leaves every broker running."""

import pytest

from ops.broker import BrokerCluster
from tests.kafka.broker import require_java
from tests.kafka.chaos import Brokers
from tests.kafka.driver import Driver

# With verification off, a test can leave a transaction hanging by writing to it after its end.
VERIFICATION = "transaction.partition.verification.enable"
SETTINGS = {VERIFICATION: "false"}


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    require_java()
    with BrokerCluster(tmp_path_factory.mktemp("cluster"), settings=SETTINGS) as cluster:
        yield cluster


@pytest.fixture
def brokers(cluster):
    yield (brokers := Brokers(cluster))
    brokers.heal()


@pytest.fixture
def verification(brokers):
    """Turns Kafka's default back on: brokers verify each write with its coordinator."""
    try:
        brokers.configure(VERIFICATION, "true")
        yield
    finally:
        brokers.heal()
        brokers.configure(VERIFICATION, "false")


@pytest.fixture
def kafka(cluster, brokers):
    with Driver(cluster.address, replicas=3) as driver:
        yield driver
