"""Workers and brokers that die, freeze or are late."""

import signal

import pytest

from ops.broker import Broker
from tests.kafka.broker import require_java
from tests.kafka.chaos import Chaos
from tests.kafka.corpus import Corpus
from tests.kafka.driver import Driver
from tests.kafka.load import flowing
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
        rig.settle(running.wait_until_ready(), early.wait_until_ready())
        corpus.check(rig.verdicts())
        broker.stop(signal.SIGKILL)
        running.stop()
