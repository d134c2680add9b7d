"""A worker whose relay, shards and lag monitor never send a request. Only its heartbeats do."""

import asyncio

from stream_dedup.cli.main import main
from stream_dedup.kafka.worker import worker


async def wait_for_ever(*_):
    await asyncio.Event().wait()


if __name__ == "__main__":
    worker.run_relay = worker.run_shard = worker.LagMonitor.run = wait_for_ever
    main()
