"""Runs the command line with a failure after steps of the commit order.

    python -m tests.kafka.failing HOW ROLE:STEP[,ROLE:STEP...] worker ...

HOW is kill, raise or freeze, which come once, or "keep raising".
The roles are relay and shard, and their steps are numbered in
stream_dedup/kafka/worker/commit_order.py. "relay:read" is within step 4, before asking, and
"relay:seal" within step 8.
"""

import asyncio
import os
import signal
import sys
from contextvars import ContextVar

from stream_dedup.cli.main import main
from stream_dedup.kafka.client import retrying
from stream_dedup.kafka.client.group import Group
from stream_dedup.kafka.client.producer import TransactionalProducer
from stream_dedup.kafka.worker import commit_order, worker
from stream_dedup.kafka.worker.relay import Relay
from stream_dedup.kafka.worker.shard_client import ShardClient
from stream_dedup.kafka.worker.shard_task import ShardTask

how, pending = sys.argv.pop(1), set(sys.argv.pop(1).split(","))
role = ContextVar("role", default=None)
retrying._LONGEST_PAUSE = retrying._FIRST_PAUSE  # many failures follow each other here


def fail_after(owner, name, step, when=lambda *_: True):
    """`step` is one like "relay:2", or a number for each role."""
    original = getattr(owner, name)

    async def wrapped(*arguments, **keywords):
        result = await original(*arguments, **keywords)
        point = step if isinstance(step, str) else f"{role.get()}:{step.get(role.get())}"
        if point in pending and when(*arguments):
            if how == "keep raising":
                raise OSError(point)
            pending.remove(point)
            print(f"failing after {point}", file=sys.stderr, flush=True)
            if how == "raise":
                raise ConnectionResetError(point)
            os.kill(os.getpid(), signal.SIGKILL if how == "kill" else signal.SIGSTOP)
        return result

    setattr(owner, name, wrapped)


def play(owner, name, part, when=lambda *_: True):
    original = getattr(owner, name)

    async def wrapped(*arguments):
        role.set(part if when(*arguments) else None)
        return await original(*arguments)

    setattr(owner, name, wrapped)


def holds_a_sketch(shard_task, producer, records):
    return any(len(record.value) > 400 for record in records)


async def slow_heartbeat(group, cluster, heartbeat=Group.heartbeat):
    """The worst case for a worker that wakes: it acts before it learns that it was replaced."""
    return await heartbeat(group, cluster) or await asyncio.sleep(1, False)


if how == "freeze":
    Group.heartbeat = slow_heartbeat
play(commit_order, "_commit_output", "relay")
play(commit_order, "_commit_verdicts", "shard", holds_a_sketch)
play(worker, "run_shard", "starting shard")
fail_after(Relay, "fence_departed", "relay:1")
fail_after(Relay, "committed_offsets", "relay:2")
fail_after(commit_order, "_prove_ownership", "relay:3")
fail_after(Relay, "read", "relay:read", lambda _, fetcher: any(fetcher.positions.values()))
fail_after(ShardClient, "submit", "relay:4", lambda _, batch: batch.records)
fail_after(ShardClient, "completed", "relay:5")
fail_after(TransactionalProducer, "start", "shard:1", lambda _: role.get() == "starting shard")
fail_after(ShardTask, "restore", "shard:2")
fail_after(ShardTask, "judge", {"shard": 3})
fail_after(ShardTask, "commit_index", {"shard": 7})
fail_after(TransactionalProducer, "send", {"relay": 6, "shard": 4})
fail_after(TransactionalProducer, "send_offsets", {"relay": 7, "shard": 5})
fail_after(TransactionalProducer, "commit", {"relay": 8, "shard": 6})
fail_after(
    TransactionalProducer,
    "_add_partitions",
    {"relay": "seal"},
    lambda producer, partitions: partitions == [producer._seal.partition],
)
main()
