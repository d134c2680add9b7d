"""Seeded harm to a pipeline's workers, for the quick test and for the soak."""

import random
import shutil
import signal
import subprocess
import time

from ops.broker import java
from tests.kafka.driver import wait_for

OPTIONS = ("--shards", "3", "--scope-field", "site")


def corrupt(state):
    for file in state.glob("shard-*/rocksdb/*"):
        file.write_bytes(bytes(byte ^ 0x55 for byte in file.read_bytes()[:100_000]))


def kill_broker(broker, workers):
    """At a moment when no transaction is half ended.

    Kafka 4.4 may lose the markers of such a one as it restarts, and no client can go on after that:
    see "A hanging transaction" in docs/operations.md.
    """
    tool = java("org.apache.kafka.tools.TransactionsCommand", "--bootstrap-server", broker.address)

    def none_is_ending():
        return b"Prepare" not in subprocess.check_output([*tool, "list"], stderr=subprocess.STDOUT)

    for worker in workers:
        worker.signal(signal.SIGSTOP)
    wait_for(none_is_ending, "transactions to end")
    broker.stop(signal.SIGKILL)
    for worker in workers:
        worker.signal(signal.SIGCONT)


class Chaos:
    """Keeps a worker on each of the state folders, if not always the same one."""

    def __init__(self, rig, seed, states):
        self._rig = rig
        self._random = random.Random(seed)
        self.workers = {state: rig.start(*OPTIONS, state=state) for state in states}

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

    def let_work(self, state):
        worker = self.workers[state].wait_until_ready()
        before = worker.metric("records_total")
        worker.wait_for(lambda: worker.metric("records_total") > before, "progress")

    def _restart(self, state):
        self.workers[state] = self._rig.start(*OPTIONS, state=state)
