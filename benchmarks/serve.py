"""The time that `serve` takes to collapse 100 ids, over a million documents.

    python -m benchmarks.serve [--documents N] [--requests N]

One client sends a request at a time over loopback, on a connection that it keeps. Ids are URLs,
drawn evenly from the whole feed. /healthz, which does no work, is the floor to compare with.
"""

import argparse
import asyncio
import http.client
import json
import multiprocessing
import random
import tempfile
import time
from pathlib import Path

import numpy as np
from aiokafka import AIOKafkaProducer
from xxhash import xxh64_intdigest

from ops.broker import Broker
from tests.kafka.driver import Driver, Message
from tests.serve.feed.replica import Feed, Replica, event

IDS = 100
LIVE_RATE = 1000


def url(number: int) -> str:
    noise = xxh64_intdigest(b"%d" % number)
    return f"https://site-{noise % 5000}.example/articles/{noise:016x}/story-{number}.html"


def feed_event(number: int) -> Message:
    """Every fourth document is a duplicate of the one before."""
    original = number - (number % 4 == 3)
    duplicate_of = url(original) if original != number else None
    return event(url(number), xxh64_intdigest(b"%d" % original, 1), duplicate_of)


def keep_writing(broker: str, topic: str, documents: int) -> None:
    """As a worker does, in a transaction ten times a second. It gives up after ten minutes."""

    async def write() -> None:
        async with AIOKafkaProducer(bootstrap_servers=broker, transactional_id=topic) as producer:
            started = time.monotonic()
            for turn in range(6000):
                await asyncio.sleep(started + turn / 10 - time.monotonic())
                async with producer.transaction():
                    for message in map(
                        feed_event, random.sample(range(documents), LIVE_RATE // 10)
                    ):
                        await producer.send(topic, json.dumps(message.value).encode(), message.key)

    asyncio.run(write())


def measure(name: str, replica: Replica, path: str, bodies: list[str | None]) -> list[bytes]:
    connection = http.client.HTTPConnection("127.0.0.1", replica.port)
    answers, milliseconds = [], []
    for body in bodies:
        started = time.perf_counter()
        connection.request("POST" if body else "GET", path, body and body.encode())
        answers.append(connection.getresponse().read())
        milliseconds.append(1000 * (time.perf_counter() - started))
    p50, p99, most = np.percentile(milliseconds, [50, 99, 100])
    print(f"{name:<40} p50 {p50:.2f} ms   p99 {p99:.2f} ms   most {most:.1f} ms")
    return answers


def collapse(name: str, replica: Replica, documents: int, requests: int) -> None:
    generator = random.Random(name)
    bodies = []
    for _ in range(requests):
        groups = generator.sample(range(documents // 4), IDS - 10)
        numbers = [4 * group + 2 for group in groups] + [4 * group + 3 for group in groups[:10]]
        bodies.append(json.dumps({"ids": list(map(url, numbers))}))
    answers = measure(name, replica, "/v1/collapse", bodies)
    assert all(len(json.loads(answer)["suppressed"]) == 10 for answer in answers)


def run(feed: Feed, documents: int, requests: int) -> None:
    feed.create(4)
    for first in range(0, documents, 50_000):
        feed.produce(*map(feed_event, range(first, min(first + 50_000, documents))))
    started = time.monotonic()
    replica = feed.start().wait_until_ready()
    print(f"ready with {documents:,} documents after {time.monotonic() - started:.1f} s")
    measure("/healthz", replica, "/healthz", [None] * requests)
    collapse("collapse, just after loading", replica, documents, requests)

    arguments = feed.kafka.address, feed.topic, documents
    writer = multiprocessing.get_context("spawn").Process(target=keep_writing, args=arguments)
    writer.daemon = True
    writer.start()
    replica.wait_for(lambda: replica.metric("feed_events_total") > documents + LIVE_RATE)
    time.sleep(5)  # the broker compiles its code for transactions
    started, before = time.monotonic(), replica.metric("feed_events_total")
    collapse("collapse, while the feed is written", replica, documents, requests)
    rate = (replica.metric("feed_events_total") - before) / (time.monotonic() - started)
    writer.kill()
    memory = next(s.value for s in replica.samples() if s.name == "process_resident_memory_bytes")
    disk = replica.metric("feed_disk_bytes")
    print(f"{rate:.0f} events/s; {memory / 2**20:.0f} MB resident, {disk / 2**20:.0f} MB on disk")

    replica.stop()
    replica = feed.start().wait_until_ready()
    collapse("collapse, just after a restart", replica, documents, requests)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=1_000_000)
    parser.add_argument("--requests", type=int, default=5000)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker")) as broker,
        Driver(broker.address) as kafka,
        Feed(kafka, Path(folder), properties="") as feed,
    ):
        run(feed, arguments.documents, arguments.requests)


if __name__ == "__main__":
    main()
