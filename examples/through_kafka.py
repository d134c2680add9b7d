"""Sends a JSON Lines file through a worker on a throwaway local broker, and shows the verdicts."""

import asyncio
import logging
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from examples.topic import produce, read
from ops.broker import Broker, BrokerError


def through_worker(lines: list[bytes], address: str, state: Path) -> list[bytes]:
    asyncio.run(produce(address, "news", lines))
    arguments = ["worker", "--broker", address, "--input", "news", "--output", "news-tagged"]
    arguments += ["--state", str(state)]
    print(f"$ stream-dedup {shlex.join(arguments)}", flush=True)
    with subprocess.Popen([sys.executable, "-m", "stream_dedup", *arguments]) as worker:
        try:
            return [each.value for each in asyncio.run(read(address, "news-tagged", len(lines)))]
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
