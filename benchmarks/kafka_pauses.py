"""How long the output pauses when workers come and go, and when a broker freezes.

    python -m benchmarks.kafka_pauses handover [--originals N] [--peer CHECKOUT]
    python -m benchmarks.kafka_pauses freeze [--rounds N] [--broker-timeout MS] [--peer CHECKOUT]
    python -m benchmarks.kafka_pauses markers [--rounds N] [--broker-timeout MS]

`markers` runs no worker: it freezes a broker just as a librdkafka producer's commit returns.
A pause is the longest gap between records, as a read_committed librdkafka consumer sees them.
"""

import argparse
import json
import random
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from confluent_kafka import OFFSET_END, Consumer, Producer, TopicPartition

from benchmarks.kafka_worker import PARTITIONS, Turn, wait_for_records
from ops.broker import Broker, BrokerCluster
from tests.kafka.chaos import Brokers
from tests.kafka.corpus import SITES, Corpus
from tests.kafka.driver import Driver, unique
from tests.kafka.load import QUICK_FAILOVER, flowing

OPTIONS = ("--shards", "2", "--scope-field", "site")
SETTLE_SECONDS = 8


@contextmanager
def arrivals(address: str, topic: str) -> Iterator[list[float]]:
    """Yields a list that grows by the time at which each new record of the topic is read."""
    times, done = [], threading.Event()
    settings = {"bootstrap.servers": address, "group.id": unique(), "enable.auto.commit": False}
    consumer = Consumer(settings | QUICK_FAILOVER | {"fetch.wait.max.ms": 50})
    consumer.assign([TopicPartition(topic, n, OFFSET_END) for n in range(PARTITIONS)])

    def read() -> None:
        while not done.is_set():
            if any(not each.error() for each in consumer.consume(1000, 0.05)):
                times.append(time.monotonic())

    (thread := threading.Thread(target=read)).start()
    try:
        yield times
    finally:
        done.set()
        thread.join()
        consumer.close()


def pause(times: list[float], since: float) -> float:
    """Waits until records have flowed again for a while, and returns the longest gap."""
    while len([at for at in times[-500:] if at > time.monotonic() - SETTLE_SECONDS]) < 20:
        time.sleep(1)
    return float(np.diff([since, *(at for at in times if at > since)]).max())


def fill(address: str, topic: str, count: int) -> None:
    producer, dice = Producer({"bootstrap.servers": address, "linger.ms": 50}), random.Random(0)
    for number in range(count):
        value = {"id": f"o{number}", "site": f"s{number % SITES}"}
        producer.produce(topic, json.dumps(value | {"text": dice.randbytes(48).hex(" ", 3)}))
        if number % 50_000 == 0:
            producer.flush()
    producer.flush()


def handover(folder: Path, checkouts: list[Path | None], given: argparse.Namespace) -> None:
    originals = given.originals
    with Broker(folder / "broker") as broker, Driver(broker.address) as kafka:
        for checkout in checkouts:
            with Turn(kafka, folder / unique(), checkout) as rig:
                rig.create_input(PARTITIONS)
                fill(broker.address, rig.input, originals)
                wait_for_records(originals, first := rig.start(*OPTIONS, state="a"))
                rig.say(f"{first.metric('index_originals'):,.0f} originals")
                with flowing(rig, Corpus(), 100), arrivals(broker.address, rig.output) as times:
                    for state, ending in ("b", "stop"), ("c", "kill"):
                        since, added = time.monotonic(), rig.start(*OPTIONS, state=state)
                        while not added.metric("index_originals") or not (
                            added.metric("ready") and (checkout or added.metric("standby_ready"))
                        ):
                            time.sleep(0.5)
                        time.sleep(SETTLE_SECONDS)
                        rig.say(f"a worker is added: {pause(times, since):.1f} s")
                        since = time.monotonic()
                        getattr(first, ending)()
                        time.sleep(2 * SETTLE_SECONDS)
                        rig.say(f"the older one gets a {ending}: {pause(times, since):.1f} s")
                        first = added


@contextmanager
def three_brokers(folder: Path, timeout_ms: int) -> Iterator[tuple[Brokers, Driver]]:
    with (
        BrokerCluster(folder / "cluster", settings={"request.timeout.ms": timeout_ms}) as cluster,
        Driver(cluster.address, 3) as kafka,
    ):
        yield Brokers(cluster), kafka


def freeze(folder: Path, checkouts: list[Path | None], given: argparse.Namespace) -> None:
    with three_brokers(folder, given.broker_timeout) as (brokers, kafka):
        for checkout in checkouts:
            with Turn(kafka, folder / unique(), checkout) as rig:
                rig.create_input(PARTITIONS)
                rig.start(*OPTIONS).wait_until_ready()
                with (
                    flowing(rig, Corpus()),
                    arrivals(kafka.address, rig.input) as inputs,
                    arrivals(kafka.address, rig.output) as outputs,
                ):
                    for number, broker in [*enumerate(brokers, 1)] * given.rounds:
                        time.sleep(SETTLE_SECONDS)
                        since = time.monotonic()
                        broker.send_signal(signal.SIGSTOP)
                        time.sleep(2 * SETTLE_SECONDS)
                        pauses = pause(outputs, since), pause(inputs, since)
                        rig.say(f"broker {number} frozen: output %.1f s, input %.1f s" % pauses)
                        brokers.heal()


def markers(folder: Path, _: list[Path | None], given: argparse.Namespace) -> None:
    with three_brokers(folder, given.broker_timeout) as (brokers, kafka):
        kafka.create(name := unique(), PARTITIONS)
        producer = Producer(
            {"bootstrap.servers": kafka.address, "transactional.id": name, **QUICK_FAILOVER}
        )
        producer.init_transactions()

        def transact() -> None:
            producer.begin_transaction()
            for partition in range(PARTITIONS):
                producer.produce(name, b"value", partition=partition)
            producer.commit_transaction()

        for _round in range(given.rounds):
            brokers.elect_preferred()
            coordinator = brokers.coordinator(name, "transaction")
            frozen = next(broker for broker in brokers if broker is not coordinator)
            transact()
            frozen.send_signal(signal.SIGSTOP)
            since = time.monotonic()
            transact()
            print(f"librdkafka's next commit took {time.monotonic() - since:.1f} s", flush=True)
            brokers.heal()


def main() -> None:
    measures = {measure.__name__: measure for measure in (handover, freeze, markers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--originals", type=int, default=2_000_000)
    parser.add_argument("--rounds", type=int, default=1, help="how often each broker is frozen")
    parser.add_argument("--broker-timeout", type=int, default=30_000, help="request.timeout.ms")
    parser.add_argument("--peer", type=lambda path: Path(path).resolve())
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        checkouts = [None, given.peer] if given.peer else [None]
        measures[given.measure](Path(folder), checkouts, given)


if __name__ == "__main__":
    main()
