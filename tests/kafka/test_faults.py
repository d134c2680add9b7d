"""Workers and brokers that die, freeze or are late."""

import signal
import socket
import time

import msgspec
import pytest
from aiokafka import TopicPartition

from ops.broker import Broker
from stream_dedup.kafka.client.cluster import run_once
from stream_dedup.kafka.client.producer import open_producer
from stream_dedup.kafka.client.settings import ClientSettings
from stream_dedup.kafka.worker.formats import RequestRecord
from tests.kafka.broker import require_java
from tests.kafka.chaos import Chaos, finish_transactions
from tests.kafka.corpus import Corpus, document
from tests.kafka.driver import PATIENCE, Driver, unique
from tests.kafka.load import flowing
from tests.kafka.process import Service
from tests.kafka.rig import Rig

pytestmark = pytest.mark.kafka


def test_kills_at_random_moments(rig):
    corpus = Corpus()
    rig.create_input(4)
    chaos = Chaos(rig, seed=1, states="ab")
    with flowing(rig, corpus):
        for harm in (Chaos.kill, Chaos.lose_state, Chaos.kill):
            chaos.strike(Chaos.let_work)
            chaos.strike(harm)
    rig.settle(*chaos.workers.values())
    corpus.check(rig.verdicts())


def test_a_frozen_worker_wakes_beside_its_successor(rig):
    corpus = Corpus()
    rig.create_input(2)
    with flowing(rig, corpus):
        frozen = rig.start(state="a")
        frozen.wait_for(lambda: frozen.metric("records_total"))
        frozen.signal(signal.SIGSTOP)
        successor = rig.start(state="b")
        successor.wait_for(lambda: successor.metric("records_total") > 200)
        frozen.signal(signal.SIGCONT)
        frozen.wait_for_log("assigned", times=2)
    rig.settle(frozen, successor)
    corpus.check(rig.verdicts())


def test_the_broker_is_late_and_then_killed(tmp_path):
    require_java()
    broker, corpus = Broker(tmp_path / "broker"), Corpus()
    with broker, Driver(broker.address) as kafka, Rig(kafka, tmp_path / "rig") as rig:
        rig.create_input(2)
        # So that no periodic check of the cluster is what notices its loss, or its return.
        rig.properties.write_text(rig.properties.read_text() + "\nmetadata.max.age.ms=900000\n")
        running = rig.start(state="a").wait_until_ready()
        rig.produce(corpus.take(8000))
        running.wait_for(lambda: running.metric("records_total"))
        broker.stop(signal.SIGKILL)
        early = rig.start(state="b")
        for worker in (running, early):
            worker.wait_for_log(f"no broker at {broker.address} (connection refused); waiting")
            assert worker.get("/readyz") == (503, "waiting for the broker\n")
            assert worker.get("/healthz")[0] == 200
        broker.start()
        rig.produce(corpus.take(500))
        deadline = time.monotonic() + PATIENCE
        # A lone Kafka 4.4 that is killed within a commit may lose its markers (KAFKA-20734).
        while not rig.drained() and finish_transactions(rig, "--apply").returncode == 0:
            assert time.monotonic() < deadline
        rig.settle(running.wait_until_ready(), early.wait_until_ready())
        corpus.check(rig.verdicts())
        broker.stop(signal.SIGKILL)
        running.stop()


def test_a_failed_heartbeat_shows_in_readiness(tmp_path):
    require_java()
    broker = Broker(tmp_path / "broker")
    with broker, Driver(broker.address) as kafka, Rig(kafka, tmp_path / "rig") as rig:
        rig.create_input()
        rig.properties.write_text(rig.properties.read_text() + "\nmetadata.max.age.ms=900000\n")
        worker = rig.start(launcher=["tests.kafka.only_in_the_group"])
        worker.wait_for_log("assigned")
        broker.stop(signal.SIGKILL)
        worker.wait_for_log(f"group {rig.name}: no broker at {broker.address}")
        assert worker.get("/readyz") == (503, "waiting for the broker\n")


def test_a_frozen_workers_late_request_does_not_put_an_old_version_back(rig):
    rig.create_input()
    rig.produce([document("page", 1)])
    frozen = rig.start("--upsert", launcher=["tests.kafka.failing", "freeze", "relay:read"])
    frozen.wait_for_log("failing after")
    rig.produce([document("page", 2)])
    successor = rig.start("--upsert", state="b")
    rig.settle(successor)
    asked = len(rig.kafka.read(rig.requests))
    frozen.signal(signal.SIGCONT)
    frozen.wait_for_log("assigned", times=2)
    late = [
        msgspec.msgpack.decode(r.value, type=RequestRecord).request
        for r in rig.kafka.read(rig.requests)
    ]
    assert ["page"] in [request.ids for request in late[asked:]]
    rig.produce([document("like the old", 1), document("like the new", 2)])
    rig.settle(frozen, successor)
    assert [event["dedup"]["duplicate_of"] for event in rig.events()] == [None, None, None, "page"]


def test_a_shard_fails_over_with_requests_in_flight_and_its_replies_expire(rig):
    corpus = Corpus()
    rig.create_input(2)
    holder = rig.start(state="a").wait_until_ready()
    asking = rig.start(state="b").wait_until_ready()
    holder.wait_for_log("assigned", times=2)
    holder.wait_until_ready().signal(signal.SIGSTOP)
    rig.produce(corpus.take(300))
    asking.wait_for(lambda: len(rig.kafka.read(rig.requests)[-1].value) > 1000, "a request")
    asking.signal(signal.SIGSTOP)
    holder.signal(signal.SIGCONT)
    holder.wait_for(lambda: holder.metric("index_originals") > 150)
    for topic in rig.requests, rig.replies:
        rig.kafka.trim(topic, 0, rig.kafka.bounds(topic)[0][1])
    asking.signal(signal.SIGCONT)
    rig.settle(holder, asking)

    holder.signal(signal.SIGSTOP)
    rig.produce(corpus.take(300))
    asking.wait_for(lambda: asking.metric("index_originals"), "its standby takes over")
    holder.kill()
    rig.settle(asking)
    corpus.check(rig.verdicts())


def test_a_request_that_expires_unanswered_is_made_again(rig):
    corpus = Corpus()
    rig.create_input(2)
    rig.properties.write_text("session.timeout.ms=60000\nrequest.timeout.ms=2000\n")
    holder = rig.start(state="a").wait_until_ready()
    asking = rig.start(state="b").wait_until_ready()
    holder.wait_for_log("assigned", times=2)
    holder.wait_until_ready().signal(signal.SIGSTOP)
    rig.produce(corpus.take(200))
    asking.wait_for_log("shard 0 has not answered for 2 s")
    rig.kafka.trim(rig.requests, 0, rig.kafka.bounds(rig.requests)[0][1])
    holder.signal(signal.SIGCONT)
    rig.settle(holder, asking)
    corpus.check(rig.verdicts())


def test_a_dead_workers_open_transaction_is_ended_by_its_successor(rig):
    corpus = Corpus()
    rig.create_input()
    rig.properties.write_text("session.timeout.ms=1500\ntransaction.timeout.ms=900000\n")
    rig.produce(corpus.take(100))
    rig.start(launcher=["tests.kafka.failing", "kill", "relay:7"]).process.wait(PATIENCE)
    rig.run(state="b")
    corpus.check(rig.verdicts())


def test_a_dead_workers_sealed_transaction_is_committed_by_its_successor(rig):
    corpus = Corpus()
    rig.create_input()
    rig.properties.write_text("session.timeout.ms=1500\ntransaction.timeout.ms=900000\n")
    rig.produce(corpus.take(100))
    rig.start(launcher=["tests.kafka.failing", "kill", "relay:seal"]).process.wait(PATIENCE)
    rig.run(state="b")
    corpus.check(rig.verdicts())
    # The first offset is the marker of its empty transaction. After an abort, more would precede.
    assert rig.records()[0].offset == 1


def test_a_shard_judges_again_what_a_split_transaction_left_out_of_its_changelog(rig):
    corpus = Corpus()
    rig.create_input()
    rig.produce(corpus.take(100))
    rig.start(launcher=["tests.kafka.failing", "kill", "shard:4"]).process.wait(PATIENCE)
    [(_, end)] = rig.kafka.bounds(rig.requests)

    async def commit_only_the_offset(cluster):
        async with open_producer(cluster, f"{rig.name}-match-0") as producer:
            await producer.send_offsets({TopicPartition(rig.requests, 0): end}, rig.name)
            await producer.commit()

    run_once("commit", ClientSettings.load(rig.kafka.address), commit_only_the_offset)
    rig.run()
    corpus.check(rig.verdicts())


def test_addresses_that_accept_and_never_answer_are_passed_over(rig):
    """Waiting for one of them would outlast the tests' patience."""
    rig.create_input()
    rig.properties.write_text("request.timeout.ms=600000\n")
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        silent = [f"127.0.0.1:{server.getsockname()[1]}" for server in (a, b)]
        brokers = ",".join([*silent, rig.kafka.address])
        rig.produce([document("a", 1)])
        rig.run("--broker", brokers, "--mode", "feed")
        arguments = ["serve", "--broker", brokers, "--kafka-config", rig.properties]
        arguments += ["--feed", rig.output, "--state", rig.folder / "serve"]
        rig.workers.append(replica := Service(arguments, rig.folder / "serve.log"))
        replica.wait_until_ready()


def test_under_a_quota_it_says_so_and_no_transaction_fails(rig):
    corpus, client = Corpus(), unique()
    rig.kafka.limit_rate(client, 100_000)
    rig.create_input(2)
    rig.properties.write_text(f"client.id={client}\n")
    rig.produce(corpus.take(900))
    worker = rig.start().wait_until_ready()
    rig.settle(worker)
    corpus.check(rig.verdicts())
    assert "the broker is throttling this client" in worker.log
    assert worker.metric("throttled_seconds_total") > 0
    assert worker.metric("transaction_retries_total") == 0
