"""Shards by content: what they miss, what one of them costs, and 64 of them on one worker.

    python -m benchmarks.shards MEASURE CORPUS.jsonl[.gz|.xz]...

`misses` needs no broker. The others run one worker beside a local one, with `--window forever`.
"""

import argparse
import json
import tempfile
import time
from bisect import bisect_right
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.kafka_worker import Turn, corpus_messages, process, sockets, wait_for_records
from benchmarks.measuring import print_header, print_row, read_records
from ops.broker import Broker
from stream_dedup import Deduplicator, Sketcher
from stream_dedup.dedup.batch import Batch, prepare
from stream_dedup.index.index import summarise
from tests.kafka.driver import Driver, Message, unique

SHARDS, SEEDS = 16, 8
SIMILARITIES = 0, 0.5, 0.7, 0.8, 0.9, 0.95, 1
RULES = {
    "defaults": {},
    "`--require none`": {"require": ()},
    "`--contained 0.9`": {"contained": 0.9},
    "`--threshold 0.5 --require none`": {"threshold": 0.5, "require": ()},
}


def misses(corpus: Path) -> None:
    """How often a copy and its original get different shards, over several seeds of the sample."""
    texts = [record["text"] for record in read_records(corpus)]
    batches = (prepare(Batch([], documents=texts), Sketcher(seed=n), True) for n in range(SEEDS))
    homes = np.array([batch.routes for batch in batches], np.uint64) % SHARDS
    skews = [max(Counter(each).values()) * SHARDS / len(texts) for each in homes.tolist()]
    print(f"the largest shard by seed: {', '.join(f'{each:.2f}' for each in skews)}")
    print_header("Rule", "All", *(f"From {each}" for each in SIMILARITIES))
    for name, rule in RULES.items():
        with Deduplicator(**rule) as dedup:
            verdicts = dedup.add_many(range(len(texts)), texts)
        bands = [[] for _ in range(len(SIMILARITIES) + 1)]
        for at, verdict in enumerate(verdicts):
            if verdict.duplicate_of:
                missed = np.mean(homes[:, at] != homes[:, int(verdict.duplicate_of)])
                for band in 0, bisect_right(SIMILARITIES, verdict.similarity):
                    bands[band].append(missed)
        print_row(name, *(f"{np.mean(b):.1%} of {len(b)}" if b else "" for b in bands))


class Bench:
    def __init__(self, kafka: Driver, folder: Path) -> None:
        self._kafka, self._folder = kafka, folder

    def rigs(self, messages: list[Message], partitions: int, count: int):
        """So many pipelines on one input."""
        self._kafka.create(topic := unique("in"), partitions)
        self._kafka.produce(topic, messages)
        for _ in range(count):
            with Turn(self._kafka, self._folder / unique(), None) as rig:
                rig.input = topic
                yield rig

    def agreement(self, corpus: Path) -> None:
        records = read_records(corpus)
        options = ["--window", "forever", "--mode", "feed"]
        if "html" in records[0]:
            options += ["--html-field", "html"]
        elif "text" not in records[0]:
            options += ["--text-field", "title", "--text-field", "body"]
        messages = [Message(json.dumps(record).encode()) for record in records]
        for shards, rig in zip((1, SHARDS), self.rigs(messages, 1, 2), strict=False):
            worker = rig.start(*options, "--shards", shards)
            worker.wait_for_log("assigned")
            wait_for_records(len(messages), worker)
            found, skew = (
                worker.metric("records_total", status="duplicate"),
                worker.metric("shard_skew"),
            )
            print_row(corpus.name, shards, f"{found:,.0f} duplicates", f"largest {skew:.2f}")

    def costs(self, corpus: Path) -> None:
        """Each shard's are means. Memory is what it uses, of a budget of 1 GB in all."""
        messages = corpus_messages(corpus, 10)
        cases = [(flags, shards) for flags in ([], ["--upsert"]) for shards in (1, 4, SHARDS)]
        print_header(
            *("Options", "Shards", "A shard's CPU, us a record", "Memory, MB", "Disk, MB"),
            *("The worker's CPU, us a record", "Records a second"),
        )
        for (flags, shards), rig in zip(cases, self.rigs(messages, 4, len(cases)), strict=False):
            worker = rig.start("--window", "forever", "--shards", shards, *flags)
            worker.wait_for_log("assigned")
            started, before = time.monotonic(), process(worker, "cpu_seconds_total")
            wait_for_records(len(messages), worker)
            seconds, used = (
                time.monotonic() - started,
                process(worker, "cpu_seconds_total") - before,
            )
            cpu, memory = map(worker.metric, ("index_cpu_seconds_total", "index_memory_bytes"))
            worker.stop()
            disk = sum(summarise(each).disk_bytes for each in rig.folder.glob("a/shard-*"))
            print_row(
                *(" ".join(flags), shards, f"{cpu / shards / len(messages) * 1e6:.2f}"),
                *(f"{size / shards / 2**20:.1f}" for size in (memory, disk)),
                *(f"{used / len(messages) * 1e6:.1f}", f"{len(messages) / seconds:,.0f}"),
            )

    def crowd(self, corpus: Path) -> None:
        """After a backlog, at rest."""
        messages = corpus_messages(corpus, 5)
        print_header(
            *("Shards", "Start, s", "Records a second", "Memory, MB"),
            *("Open files", "Connections", "Idle CPU"),
        )
        for shards, rig in zip((1, 64), self.rigs(messages, 4, 2), strict=False):
            started = time.monotonic()
            worker = rig.start("--window", "forever", "--shards", shards).wait_until_ready()
            ready = time.monotonic()
            wait_for_records(len(messages), worker)
            rate = len(messages) / (time.monotonic() - ready)
            time.sleep(3)
            used = process(worker, "cpu_seconds_total")
            time.sleep(10)
            print_row(
                *(shards, f"{ready - started:.1f}", f"{rate:,.0f}"),
                f"{process(worker, 'resident_memory_bytes') / 2**20:.0f}",
                *(f"{process(worker, 'open_fds'):.0f}", sockets(worker)),
                f"{(process(worker, 'cpu_seconds_total') - used) / 10:.1%}",
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["misses", "agreement", "costs", "crowd"])
    parser.add_argument("corpora", type=Path, nargs="+")
    given = parser.parse_args()
    if given.measure == "misses":
        for corpus in given.corpora:
            misses(corpus)
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker")) as broker,
        Driver(broker.address) as kafka,
    ):
        for corpus in given.corpora:
            getattr(Bench(kafka, Path(folder)), given.measure)(corpus)


if __name__ == "__main__":
    main()
