import pytest

from tests.kafka.feed.replica import Feed


@pytest.fixture
def feed(kafka, tmp_path):
    with Feed(kafka, tmp_path) as feed:
        yield feed
