import pytest

from tests.kafka.conftest import kafka, rig  # noqa: F401
from tests.serve.feed.replica import Feed


@pytest.fixture
def feed(kafka, tmp_path):  # noqa: F811
    with Feed(kafka, tmp_path) as feed:
        yield feed
