"""The cost of `deduplicate` in a Faust worker, beside an agent that only counts.

    python -m benchmarks.faust_operator CORPUS.jsonl[.gz]

One worker reads the corpus, as a backlog, from a topic of its own for each agent in turn.
"""

import argparse
import asyncio
import tempfile
import time
from operator import itemgetter
from pathlib import Path

import faust

from benchmarks.kafka_worker import corpus_messages
from ops.broker import Broker
from stream_dedup import Deduplicator, deduplicate
from tests.kafka.driver import Driver, unique

LOOPS = {
    "a plain loop": lambda stream, _: stream,
    "deduplicate": lambda stream, dedup: deduplicate(stream, dedup, document=itemgetter("text")),
    "deduplicate after filter": lambda stream, dedup: deduplicate(
        stream.filter(bool), dedup, document=itemgetter("text")
    ),
}


async def measure(loop, broker: str, topic: str, count: int, folder: Path) -> str:
    app = faust.App(topic, broker=f"kafka://{broker}", datadir=folder, web_enabled=False)
    times: list[tuple[float, float]] = []
    with Deduplicator(state=folder / topic) as dedup:

        @app.agent(app.topic(topic))
        async def agent(stream):
            async for _ in loop(stream, dedup):
                times.append((time.perf_counter(), time.process_time()))

        await app.start()
        async with asyncio.timeout(300):
            while len(times) < count:
                await asyncio.sleep(0.1)
        await app.stop()
    seconds, cpu_seconds = (last - first for first, last in zip(times[0], times[-1], strict=True))
    return f"{count / seconds:>6,.0f} records/s {1e6 * cpu_seconds / count:>6,.0f} us of CPU each"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    backlog = corpus_messages(parser.parse_args().corpus, 1)
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker")) as broker,
        Driver(broker.address) as kafka,
    ):
        for name, loop in LOOPS.items():
            kafka.create(topic := unique())
            kafka.produce(topic, backlog)
            found = asyncio.run(measure(loop, broker.address, topic, len(backlog), Path(folder)))
            print(f"{name:<28}{found}")


if __name__ == "__main__":
    main()
