"""A long run of random faults under load, on a broker of its own: `make soak`."""

import argparse
import random
import tempfile
import time
from pathlib import Path

from ops.broker import Broker
from tests.kafka.chaos import Chaos, kill_broker
from tests.kafka.corpus import Corpus
from tests.kafka.driver import Driver
from tests.kafka.load import flowing
from tests.kafka.rig import Rig

HARMS = [Chaos.kill, Chaos.kill, Chaos.stop, Chaos.freeze, Chaos.lose_state, Chaos.corrupt_state]


def soak(rig: Rig, broker: Broker, seed: int, faults: int) -> None:
    corpus, dice, done = Corpus(seed), random.Random(seed), 0
    rig.create_input(4)
    chaos = Chaos(rig, seed, "abc")

    def announce(harm: str) -> None:
        nonlocal done
        done += 1
        print(f"fault {done:>3} at {len(corpus.family_of):>9,} records: {harm}", flush=True)

    while done < faults:
        with flowing(rig, corpus, per_turn=100):
            for harm in dice.choices(HARMS, k=9):
                chaos.strike(Chaos.let_work)
                announce(harm.__name__)
                chaos.strike(harm)
        rig.produce(corpus.take(10_000))
        time.sleep(dice.random())
        announce("kill the broker")
        kill_broker(broker, chaos.workers.values())
        broker.start()
    rig.settle(*chaos.workers.values())
    corpus.check(rig.verdicts())
    assert not rig.rejected()
    assert not any("Traceback" in worker.log for worker in rig.workers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--faults", type=int, default=200)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker")) as broker,
        Driver(broker.address) as kafka,
        Rig(kafka, Path(folder, "workers")) as rig,
    ):
        try:
            soak(rig, broker, arguments.seed, arguments.faults)
        except BaseException:
            print(rig.logs())
            raise
    print("every record came out once, with the right verdict, and so did its original")


if __name__ == "__main__":
    main()
