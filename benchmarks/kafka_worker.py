"""The worker beside a local broker: rate, delay, idle cost, failover, and agreement with `run`.

    python -m benchmarks.kafka_worker MEASURE CORPUS.jsonl[.gz]

Broker, workers and this driver share the machine. Workers run with their default settings.
"""

import argparse
import asyncio
import gzip
import json
import string
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.kafka_clients import bare_copy, timed_stream
from ops.broker import Broker
from tests.kafka.driver import Driver, Message, unique
from tests.kafka.rig import Rig

PARTITIONS = 4


def messages(corpus: Path, passes: int) -> list[Message]:
    """The corpus again and again, its alphabet rotated each time so that the texts are new."""
    with (gzip.open if corpus.suffix == ".gz" else open)(corpus, "rt") as lines:
        records = [json.loads(line) for line in lines]
    result = []
    for turn in range(passes):
        alphabets = string.ascii_lowercase, string.ascii_uppercase
        rotated = "".join(letters[turn:] + letters[:turn] for letters in alphabets)
        table = str.maketrans("".join(alphabets), rotated)
        for record in records:
            name = f"{turn}-{record['id']}"
            value = json.dumps({"id": name, "text": record["text"].translate(table)})
            result.append(Message(value.encode(), name.encode()))
    return result


def cpu_seconds(worker) -> float:
    return next(s.value for s in worker.samples() if s.name == "process_cpu_seconds_total")


def rate(rig: Rig, corpus: Path) -> None:
    backlog = messages(corpus, 20)
    rig.produce(backlog)
    count, size = len(backlog), np.mean([len(message.value) for message in backlog])
    print(f"{count:,} records of {size:.0f} bytes in {PARTITIONS} partitions")
    copies = []
    for _ in range(3):  # the first also warms the broker up
        rig.kafka.create(copy := unique("copy"), PARTITIONS)
        copies.append(count / asyncio.run(bare_copy(rig.kafka.address, rig.input, copy, count)))
    worker = rig.start()
    worker.wait_for_log("assigned")
    started, used = time.monotonic(), cpu_seconds(worker)
    while worker.metric("records_total") < count:
        time.sleep(0.2)
    filtered = count / (time.monotonic() - started)
    print(f"bare copy: {max(copies):,.0f} records/s, the best of {[round(c) for c in copies]}")
    print(f"worker: {filtered:,.0f} records/s, {filtered / max(copies):.2f} of the bare copy")
    print(f"worker's CPU: {(cpu_seconds(worker) - used) / count * 1e6:.1f} us a record")
    worker.stop()
    successor = rig.start(state="empty")
    successor.wait_for_log("assigned")
    started = time.monotonic()
    originals = successor.wait_until_ready().metric("index_originals")
    print(f"restoring {originals:,.0f} originals: {time.monotonic() - started:.1f} s")


def delay(rig: Rig, corpus: Path) -> None:
    worker = rig.start().wait_until_ready()
    stream = messages(corpus, 2)[:40_000]
    delays, _ = asyncio.run(timed_stream(rig.kafka.address, rig.input, rig.output, stream, 1000))
    p50, p99, most = np.percentile(delays[10_000:], [50, 99, 100]) * 1000
    print(f"at 1,000 records/s, after 10 s: p50 {p50:.0f} ms, p99 {p99:.0f} ms, most {most:.0f} ms")
    time.sleep(2)
    used = cpu_seconds(worker)
    time.sleep(20)
    print(f"idle: {(cpu_seconds(worker) - used) / 20:.1%} of a core")


def failover(rig: Rig, corpus: Path) -> None:
    holder = rig.start(state="a").wait_until_ready()
    rig.start(state="b").wait_until_ready()

    async def stream_and_kill():
        asyncio.get_running_loop().call_later(10, holder.kill)
        stream = messages(corpus, 2)[:25_000]
        return await timed_stream(rig.kafka.address, rig.input, rig.output, stream, 1000)

    _, arrivals = asyncio.run(stream_and_kill())
    print(
        f"output paused for {np.diff(arrivals).max():.1f} s after a SIGKILL of the shard's worker"
    )


def agreement(rig: Rig, corpus: Path) -> None:
    stream = messages(corpus, 1)
    rig.produce(stream)
    rig.run()
    verdicts = rig.verdicts()
    assert len(verdicts) == len(stream)
    command = [sys.executable, "-m", "stream_dedup", "run", "--mode", "feed", str(corpus)]
    events = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    from_file = sum(json.loads(event)["status"] == "duplicate" for event in events)
    from_topic = sum(verdict["status"] == "duplicate" for verdict in verdicts.values())
    print(f"{len(verdicts):,} records, each once; {from_topic} duplicates, and {from_file} by run")
    rig.produce(stream)
    rig.run()
    originals = Counter(e["id"] for e in rig.events() if e["dedup"]["status"] == "original")
    forgotten = sum(count > 1 for count in originals.values())
    print(f"sent again to a restarted worker: {forgotten} originals were forgotten")


def main() -> None:
    measures = {measure.__name__: measure for measure in (rate, delay, failover, agreement)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("corpus", type=Path, help="JSON Lines with id and text")
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker")) as broker,
        Driver(broker.address) as kafka,
        Rig(kafka, Path(folder, "workers"), properties="") as rig,
    ):
        rig.create_input(PARTITIONS)
        measures[arguments.measure](rig, arguments.corpus)


if __name__ == "__main__":
    main()
