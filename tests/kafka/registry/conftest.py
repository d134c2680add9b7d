import pytest

from ops.registry import Registry
from tests.kafka.broker import require_java
from tests.kafka.registry.writers import Writers


@pytest.fixture(scope="session")
def registry(tmp_path_factory):
    require_java()
    with Registry(tmp_path_factory.mktemp("registry")) as registry:
        yield registry


@pytest.fixture(scope="session")
def writers(registry, tmp_path_factory):
    return Writers(registry.url, tmp_path_factory.mktemp("protos"))
