"""A long run of random faults under load, on a broker of its own: `make soak`."""

import argparse
import random
import signal
import tempfile
import time
from pathlib import Path

from ops.broker import Broker
from tests.kafka.chaos import Chaos
from tests.kafka.corpus import Corpus
from tests.kafka.driver import Driver
from tests.kafka.load import flowing
from tests.kafka.rig import Rig

HARMS = [Chaos.kill, Chaos.kill, Chaos.stop, Chaos.freeze, Chaos.lose_state, Chaos.corrupt_state]


def soak(rig: Rig, broker: Broker, seed: int, seconds: float) -> None:
    corpus, dice, deadline = Corpus(seed), random.Random(seed), time.monotonic() + seconds
    rig.create_input(4)
    chaos = Chaos(rig, seed, "abc")
    while time.monotonic() < deadline:
        with flowing(rig, corpus, per_turn=100):
            for harm in dice.choices(HARMS, k=6):
                chaos.strike(Chaos.let_work)
                print(f"{len(corpus.family_of):>9,} records: {harm.__name__}", flush=True)
                chaos.strike(harm)
        rig.produce(corpus.take(10_000))
        time.sleep(dice.random())
        print(f"{len(corpus.family_of):>9,} records: kill the broker", flush=True)
        broker.stop(signal.SIGKILL)
        broker.start()
    rig.settle(*chaos.workers.values())
    corpus.check(rig.verdicts())
    assert not rig.rejected()
    assert not any("Traceback" in worker.log for worker in rig.workers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=600)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker")) as broker,
        Driver(broker.address) as kafka,
        Rig(kafka, Path(folder, "workers")) as rig,
    ):
        try:
            soak(rig, broker, arguments.seed, arguments.seconds)
        except BaseException:
            print(rig.logs())
            raise
    print("every record came out once, with the right verdict")


if __name__ == "__main__":
    main()
