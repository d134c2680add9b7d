"""A replica stays true to the feed, whatever happens to the topic or to itself."""

import signal
import time

import pytest

from ops.broker import free_port
from tests.kafka.driver import Message, wait_for
from tests.serve.feed.replica import event, tombstone, verdict

pytestmark = pytest.mark.kafka


def test_it_waits_for_the_topic_and_then_follows_every_change(feed):
    replica = feed.start()
    replica.wait_for_log("does not exist yet")
    assert replica.request("GET", "/readyz") == (503, f"waiting for topic {feed.topic}\n")
    assert replica.request("POST", "/v1/collapse", '{"ids": ["a", "b"]}')[0] == 503
    assert feed.topic not in feed.kafka.topics()

    feed.create()
    feed.produce(event("a", 1), event("b", 1, "a"), event("c", 2), outcome="commit")
    replica.wait_until_ready().wait_for_document("c")
    assert replica.collapse("a", "b", "c")["kept"] == ["a", "c"]

    feed.produce(event("never", 1, "a"), tombstone("c"), outcome="abort")
    feed.produce(event("b", 2, "c"), tombstone("a"), event("last", 3), outcome="commit")
    replica.wait_for_document("last")
    assert replica.collapse("a", "b", "c")["suppressed"] == [{"id": "c", "by": "b"}]
    assert replica.document("a") is replica.document("never") is None

    feed.kafka.grow(feed.topic, 2)
    feed.produce(Message(verdict("far", 4), b"far", partition=1))
    replica.wait_for_document("far")
    assert replica.metric("feed_rebuilds_total") == 0
    replica.stop()


def test_replicas_are_ready_only_with_the_whole_feed_and_resume_after_a_kill(feed):
    count = 20_000
    feed.create(3)
    feed.produce(*(event(f"d{n}", n) for n in range(count)), outcome="commit")
    bounds = feed.kafka.bounds  # a commit's markers reach the partitions a moment after it returns
    wait_for(lambda: bounds(feed.topic) == bounds(feed.topic, "read_committed"))
    first, second = feed.start(), feed.start(state="b")
    for replica in first, second:
        assert replica.wait_until_ready().metric("feed_events_total") == count

    first.kill()
    feed.produce(event("copy", 7, "d7"), tombstone("d8"))
    again = feed.start().wait_until_ready()
    assert again.metric("feed_events_total") == 2
    second.wait_for(lambda: second.metric("feed_events_total") == count + 2)
    for replica in again, second:
        assert replica.collapse("copy", "d7")["kept"] == ["copy"]
        assert replica.document("d8") is None


def test_a_recreated_topic_is_read_afresh_even_if_it_is_longer(feed):
    def recreate(name, count):
        feed.kafka.delete(feed.topic)
        feed.create()
        feed.produce(*(event(f"{name}{n}", n) for n in range(count)))

    feed.create()
    feed.produce(event("old0", 0), event("old1", 1))
    feed.start().wait_until_ready().stop()
    recreate("new", 5)
    replica = feed.start().wait_until_ready()
    assert "was deleted and created again" in replica.log
    assert replica.document("old0") is None
    assert replica.document("new0")

    replica.signal(signal.SIGSTOP)  # so that it never sees the topic missing
    recreate("newer", 9)
    replica.signal(signal.SIGCONT)
    replica.wait_for(lambda: replica.request("GET", "/v1/documents/newer0")[0] == 200)
    assert replica.document("new0") is None
    assert replica.metric("feed_rebuilds_total") == 2


@pytest.mark.parametrize("cause", ["has lost offsets 2 to 2", "may have dropped tombstones"])
def test_a_replica_that_may_have_missed_a_change_starts_afresh(feed, cause):
    trimmed = "offsets" in cause
    policy = "delete" if trimmed else "compact"
    feed.create(1, {"cleanup.policy": policy, "delete.retention.ms": 1})
    feed.produce(event("a", 1), event("b", 1, "a"))
    feed.start().wait_until_ready().stop()
    feed.produce(tombstone("b"), event("c", 2))
    if trimmed:
        feed.kafka.trim(feed.topic, 0, 3)
    replica = feed.start().wait_until_ready()
    assert cause in replica.log
    assert replica.document("b") is None
    assert replica.document("c")


def test_an_unreadable_record_is_counted_and_leaves_its_key_unknown(feed):
    feed.create(1, {"cleanup.policy": "delete"})
    tagged = {"id": "x", "text": "t", "dedup": verdict("x", 1)}
    bad = Message(b"\xff", b"b"), Message(tagged), Message(b"[" * 10**5), Message(b"")
    feed.produce(event("a", 1), event("b", 1, "a"), *bad, verdict("keyless", 2))
    replica = feed.start().wait_until_ready()
    assert replica.collapse("a", "b")["kept"] == ["a", "b"]
    assert replica.document("keyless")
    assert replica.metric("feed_events_total", status="unreadable") == 4
    assert f"{feed.topic}:0:2 is not a feed event" in replica.log
    assert replica.log.count("is not a feed event") == 1


def test_without_a_broker_it_does_not_answer_from_a_state_that_may_be_stale(feed):
    feed.create()
    feed.produce(event("a", 1))
    feed.start().wait_until_ready().stop()
    replica = feed.start("--broker", f"127.0.0.1:{free_port()}")
    replica.wait_for_log("no broker at")
    assert replica.request("GET", "/readyz") == (503, "waiting for the broker\n")
    assert replica.request("GET", "/v1/documents/a")[0] == 503
    replica.stop()


def test_a_cluster_is_in_the_order_of_its_timestamps_and_follows_changes(feed):
    feed.create(3)
    now, ids = int(time.time() * 1000), ["a", "e", "d", "c", "b"]
    events = [event(id, 1, None if id == "a" else "a") for id in ids]
    for number, each in enumerate(events):
        each.partition, each.timestamp = 2 - number % 3, now + number
    events[1].value |= {"contained": 0.95, "change": "new"}
    feed.produce(*events)
    replica = feed.start().wait_until_ready()
    assert replica.pages(f"{1:016x}", 2) == [["a", "e"], ["d", "c"], ["b"]]
    assert replica.document("e") == events[1].value

    changes = [event("e", 1, "a"), event("d", 2), tombstone("c"), event("b", None)]
    for change, first in zip(changes, events[1:], strict=True):
        change.partition, change.timestamp = first.partition, now + 10**6
    feed.produce(*changes, event("last", 1, "a"))
    replica.wait_for(lambda: replica.metric("feed_events_total") == 10)
    assert replica.pages(f"{1:016x}") == [["a", "e", "last"]]
    assert replica.pages(f"{2:016x}") == [["d"]]
