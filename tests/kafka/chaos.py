"""Seeded harm to a pipeline's workers and brokers, for the tests and for the soak."""

import random
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from aiokafka.protocol.coordination import FindCoordinatorRequest
from confluent_kafka import ElectionType, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from ops.broker import Broker
from tests.kafka.driver import Driver, wait_for

OPTIONS = ("--shards", "3")


def corrupt(state):
    for file in state.glob("shard-*/rocksdb/*"):
        file.write_bytes(bytes(byte ^ 0x55 for byte in file.read_bytes()[:100_000]))


def finish_transactions(rig, *options):
    """The manual's remedy for a hanging transaction."""
    command = [sys.executable, "-m", "ops.finish_transactions", "--broker", rig.kafka.address]
    return subprocess.run(
        [*command, "--name", rig.name, *options], text=True, stdout=subprocess.PIPE
    )


class Brokers:
    """A BrokerCluster's brokers by node id, and what the cluster says about them."""

    def __init__(self, cluster):
        self._cluster, self._brokers = cluster, cluster.brokers

    def __getitem__(self, number):
        return self._brokers[number]

    def __iter__(self):
        return iter(self._brokers.values())

    def heal(self):
        """Wakes or starts every node, and waits until all replicas are in sync."""
        nodes = [self._cluster.controller, *self]
        for node in nodes:
            node.send_signal(signal.SIGCONT)
        with ThreadPoolExecutor(len(nodes)) as threads:
            list(threads.map(Broker.start, [node for node in nodes if not node.is_running]))

        def is_in_sync(metadata):
            partitions = [
                p for topic in metadata.topics.values() for p in topic.partitions.values()
            ]
            return len(metadata.brokers) == 3 and all(
                len(each.isrs) == len(each.replicas) for each in partitions
            )

        self._wait_for(is_in_sync, self._cluster.address)

    def wait_until_fenced(self, broker):
        others = ",".join(each.address for each in self if each is not broker)
        self._wait_for(lambda m: broker.port not in [b.port for b in m.brokers.values()], others)

    def coordinator(self, name, kind):
        request = FindCoordinatorRequest(name, ["group", "transaction"].index(kind))

        def find():
            """The first request creates the coordinators' topic, and finds none."""
            found = kafka.admin(lambda admin: admin._send_request(request))
            return self._brokers.get(found.coordinator_id)

        with Driver(self._cluster.address) as kafka:
            return wait_for(find, "a coordinator")

    def transactional_id(self, rig):
        """That of the relay which last committed the input's first partition."""
        offsets = rig.kafka.admin(lambda admin: admin.list_consumer_group_offsets(rig.name))
        return offsets[rig.input, 0].metadata

    def configure(self, name, value):
        """Changes a dynamic setting of every broker."""
        admin = AdminClient({"bootstrap.servers": self._cluster.address, "log_level": 0})
        change = [ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)]
        for number in self._brokers:
            broker = ConfigResource("broker", str(number), incremental_configs=change)
            admin.incremental_alter_configs([broker])[broker].result()
            wait_for(lambda b=broker: admin.describe_configs([b])[b].result()[name].value == value)

    def elect_preferred(self):
        """Spreads the leaders, and so the coordinators, over all brokers again."""
        admin = AdminClient({"bootstrap.servers": self._cluster.address, "log_level": 0})

        def is_spread(metadata):
            admin.elect_leaders(ElectionType.PREFERRED).result()  # it skips replicas out of sync
            partitions = (p for each in metadata.topics.values() for p in each.partitions.values())
            return all(each.leader == each.replicas[0] for each in partitions)

        for broker in self:
            self._wait_for(is_spread, broker.address)

    def elect_unclean(self, topic):
        admin = AdminClient({"bootstrap.servers": self._cluster.address, "log_level": 0})
        admin.elect_leaders(ElectionType.UNCLEAN, [TopicPartition(topic, 0)]).result()
        self._wait_for(lambda m: m.topics[topic].partitions[0].leader > 0, self._cluster.address)

    def _wait_for(self, condition, address):
        admin = AdminClient({"bootstrap.servers": address, "log_level": 0})

        def is_met():
            time.sleep(0.2)
            with suppress(KafkaException):
                return condition(admin.list_topics(timeout=2))

        wait_for(is_met, "the cluster")


class Chaos:
    """Keeps a worker on each of the state folders, if not always the same one."""

    def __init__(self, rig, seed, states, options=(), brokers=None):
        self._rig, self._options, self._brokers = rig, (*OPTIONS, *options), brokers
        self._random, self._remedied = random.Random(seed), {}
        self.workers = {state: rig.start(*self._options, state=state) for state in states}

    def strike(self, harm):
        time.sleep(self._random.uniform(0, 2))
        state = self._random.choice(sorted(self.workers))
        for worker in self.workers.values():
            assert worker.process.poll() is None, worker.log
        harm(self, state)

    def kill(self, state):
        self.workers[state].kill()
        self._restart(state)

    def stop(self, state):
        self.workers[state].wait_for(lambda: self.workers[state].get("/healthz")[0])
        self.workers[state].stop()
        self._restart(state)

    def freeze(self, state):
        self.workers[state].signal(signal.SIGSTOP)
        time.sleep(self._random.uniform(1, 8))
        self.workers[state].signal(signal.SIGCONT)

    def lose_state(self, state):
        self.workers[state].kill()
        shutil.rmtree(self._rig.folder / state, ignore_errors=True)
        self._restart(state)

    def corrupt_state(self, state):
        self.workers[state].kill()
        corrupt(self._rig.folder / state)
        self._restart(state)

    def delete_state_in_use(self, state):
        shutil.rmtree(self._rig.folder / state, ignore_errors=True)

    def kill_broker(self, _):
        self._any_broker().stop(signal.SIGKILL)
        self._heal_soon()

    def stop_broker(self, _):
        self._any_broker().stop()
        self._heal_soon()

    def freeze_broker(self, _):
        self._any_broker().send_signal(signal.SIGSTOP)
        self._heal_soon(12)

    def kill_broker_and_worker(self, state):
        self._any_broker().stop(signal.SIGKILL)
        self.kill(state)
        self._heal_soon()

    def kill_every_broker(self, _):
        for broker in self._brokers:
            broker.send_signal(signal.SIGKILL)
        for broker in self._brokers:
            broker.stop(signal.SIGKILL)
        self._heal_soon()

    def _any_broker(self):
        return self._random.choice(list(self._brokers))

    def _heal_soon(self, most_seconds=3):
        time.sleep(self._random.uniform(0, most_seconds))
        self._brokers.heal()

    def reload_stale_offsets(self):
        """The manual's remedy, if a worker says that the group's offsets have gone back."""

        def complaints():
            return {each: each.log.count("OFFSET WENT BACK") for each in self.workers.values()}

        if any(count > self._remedied.get(each, 0) for each, count in complaints().items()):
            print("restarting the group's coordinator, as a worker asks", flush=True)
            self._brokers.coordinator(self._rig.name, "group").stop()
            self._brokers.heal()
            self._remedied = complaints()

    def await_progress(self):
        """Of any worker. The others may still be starting or restoring when the next harm comes."""
        before = {worker: worker.metric("records_total") for worker in self.workers.values()}

        def has_advanced():
            time.sleep(0.2)
            self.reload_stale_offsets()
            for worker in before:
                assert worker.process.poll() is None, worker.log
            return any(worker.metric("records_total") > count for worker, count in before.items())

        wait_for(has_advanced, "progress")

    def let_work(self, state):
        worker = self.workers[state].wait_until_ready()
        before = worker.metric("records_total")
        worker.wait_for(lambda: worker.metric("records_total") > before, "progress")

    def _restart(self, state):
        self.workers[state] = self._rig.start(*self._options, state=state)
