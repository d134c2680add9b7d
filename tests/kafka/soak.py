"""A long run of random faults under load, on three brokers of its own: `make soak`.

Three workers have three shards by content, with standbys. They filter, or with --upsert they tag.
"""

import argparse
import json
import random
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

from ops.broker import BrokerCluster
from tests.kafka.chaos import Brokers, Chaos
from tests.kafka.corpus import Corpus, VersionedCorpus
from tests.kafka.driver import Driver, wait_for
from tests.kafka.load import flowing
from tests.kafka.rig import Rig, header

HARMS = {
    Chaos.kill: 10,
    Chaos.stop: 6,
    Chaos.freeze: 5,
    Chaos.lose_state: 3,
    Chaos.corrupt_state: 3,
    Chaos.delete_state_in_use: 3,
    Chaos.kill_broker: 2,
    Chaos.stop_broker: 1,
    Chaos.freeze_broker: 2,
    Chaos.kill_broker_and_worker: 1,
    Chaos.kill_every_broker: 0.5,
}


def soak(rig: Rig, brokers: Brokers, seed: int, faults: int, upsert: bool) -> None:
    corpus = VersionedCorpus(seed) if upsert else Corpus(seed)
    dice, started = random.Random(seed), time.monotonic()
    rig.create_input(4)
    chaos = Chaos(rig, seed, "abc", ["--upsert"] if upsert else ["--mode", "filter"], brokers)
    with flowing(rig, corpus, per_turn=15):
        for number, harm in enumerate(dice.choices([*HARMS], HARMS.values(), k=faults), 1):
            chaos.await_progress()
            at = f"{time.monotonic() - started:>5.0f} s and {len(corpus.family_of):>9,} documents"
            print(f"fault {number:>3} at {at}: {harm.__name__}", flush=True)
            chaos.strike(harm)
    wait_for(lambda: chaos.reload_stale_offsets() or rig.drained(), "the pipeline to drain")
    rig.settle(*chaos.workers.values())
    inputs = [json.loads(each.value) for each in rig.kafka.read(rig.input)]
    check(corpus, inputs, rig.events() if upsert else filtered(rig))
    assert not rig.rejected()
    assert not any("Traceback" in worker.log for worker in rig.workers)


def filtered(rig: Rig) -> list[dict]:
    """The output and then the dropped records, as tag mode would have written them."""
    events = []
    for topic, status in (rig.output, "original"), (rig.dropped, "duplicate"):
        for record in rig.kafka.read(topic):
            assert header(record, "dedup-status") == status
            original = header(record, "dedup-duplicate-of") if status == "duplicate" else None
            verdict = {"status": status, "duplicate_of": original}
            events.append(json.loads(record.value) | {"dedup": verdict})
    return events


def check(corpus: Corpus, inputs: list[dict], events: list[dict]) -> None:
    """The load's producer may itself write a record twice, and then it must come out twice."""

    def identity(value: dict) -> tuple[str, int | None]:
        return value["id"], value.get("serial")

    sent = Counter(map(identity, inputs))
    assert Counter(map(identity, events)) == sent, "a record was lost or doubled"
    repeated = [key for key, count in sent.items() if count > 1]
    print(f"{len(events):,} records, of which the input had {len(repeated)} twice")
    for name, serial in repeated:
        if serial is not None:  # its next version is compared with the repeat
            corpus.versions.pop(name, None)
    corpus.check_events([*{identity(event): event for event in events[::-1]}.values()][::-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--upsert", action="store_true")
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="soak-"))
    print(f"logs and data are in {folder}, which is kept after a failure", flush=True)
    with (
        BrokerCluster(folder / "cluster") as cluster,
        Driver(cluster.address, replicas=3) as kafka,
        Rig(kafka, folder / "workers") as rig,
    ):
        soak(rig, Brokers(cluster), arguments.seed, arguments.faults, arguments.upsert)
    shutil.rmtree(folder)
    print("every record came out once, with the right verdict, and so did its original")


if __name__ == "__main__":
    main()
