"""Sends a JSON Lines file through a worker on a throwaway local broker, and shows the verdicts."""

import asyncio
import logging
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from ops.broker import Broker, BrokerError


async def produce(address: str, lines: list[bytes]) -> None:
    async with AIOKafkaProducer(bootstrap_servers=address) as producer:
        for line in lines:
            await producer.send_and_wait("news", line)


async def consume(address: str, count: int, worker: subprocess.Popen) -> list[bytes]:
    async with AIOKafkaConsumer(
        "news-tagged",
        bootstrap_servers=address,
        isolation_level="read_committed",  # else records of aborted transactions show too
        auto_offset_reset="earliest",
    ) as consumer:
        values = []
        while len(values) < count:
            if worker.poll() is not None:
                sys.exit("the worker stopped early")
            for records in (await consumer.getmany(timeout_ms=200)).values():
                values += [record.value for record in records]
        return values


def through_worker(lines: list[bytes], address: str, state: Path) -> list[bytes]:
    asyncio.run(produce(address, lines))
    arguments = ["worker", "--broker", address, "--input", "news", "--output", "news-tagged"]
    arguments += ["--state", str(state)]
    print(f"$ stream-dedup {shlex.join(arguments)}", flush=True)
    with subprocess.Popen([sys.executable, "-m", "stream_dedup", *arguments]) as worker:
        try:
            return asyncio.run(consume(address, len(lines), worker))
        finally:
            worker.terminate()


def main() -> None:
    lines = Path(sys.argv[1]).read_bytes().splitlines()
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it reports each new topic
    print("starting a local broker", flush=True)
    settings = {"auto.create.topics.enable": "true"}
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder, "broker"), settings=settings) as broker,
    ):
        tagged = through_worker(lines, broker.address, Path(folder, "state"))
    print(flush=True)
    show = Path(__file__).with_name("show_matches.py")
    subprocess.run([sys.executable, show], input=b"\n".join(tagged), check=True)


if __name__ == "__main__":
    try:
        main()
    except BrokerError as error:
        sys.exit(str(error))
