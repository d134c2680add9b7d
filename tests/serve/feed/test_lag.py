"""What a replica reports while it cannot read on."""

import asyncio
import math

import pytest
from confluent_kafka import Producer

from stream_dedup.kafka.client import admin
from stream_dedup.kafka.client.topic import Topic
from stream_dedup.serve.feed.follower import Follower
from tests.kafka.driver import unique
from tests.serve.feed.replica import event


@pytest.mark.kafka
def test_events_behind_an_open_transaction_count_as_lag(feed):
    feed.create()
    replica = feed.start().wait_until_ready()
    blocker = Producer({"bootstrap.servers": feed.kafka.address, "transactional.id": unique()})
    blocker.init_transactions()
    blocker.begin_transaction()
    blocker.produce(feed.topic, None, b"key")
    blocker.flush()
    feed.produce(*(event(f"d{n}", n) for n in range(9)))
    replica.wait_for(lambda: replica.metric("feed_lag") == 10, "the lag")
    replica.wait_for(lambda: replica.metric("stalled_seconds") > 1, "the stall")
    blocker.abort_transaction()
    replica.wait_for(
        lambda: not replica.metric("feed_lag") and replica.metric("stalled_seconds") < 1
    )


@pytest.mark.parametrize(("setting", "seconds"), [("-1", math.inf), ("0", 0), ("5000", 5)])
def test_a_negative_delete_retention_keeps_tombstones_for_ever(setting, seconds, monkeypatch):
    """Redpanda reports -1, which Kafka does not allow."""
    topic = Topic("feed", 1, {"cleanup.policy": "compact", "delete.retention.ms": setting})
    monkeypatch.setattr(admin, "describe_expected", lambda *_: asyncio.sleep(0, {"feed": topic}))
    monkeypatch.setattr(admin, "topic_id", lambda *_: asyncio.sleep(0))
    assert asyncio.run(Follower(None, "feed", None)._find_feed(None)).tombstone_seconds == seconds
