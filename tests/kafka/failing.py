"""Runs the command line with a failure after steps of the commit order.

    python -m tests.kafka.failing kill|raise STAGE:STEP[,STAGE:STEP...] worker ...

Each failure comes once. The steps are numbered in stream_dedup/kafka/worker/task.py.
"""

import os
import signal
import sys
from contextvars import ContextVar

from aiokafka import AIOKafkaProducer

from stream_dedup.cli.main import main
from stream_dedup.kafka.client.outbox import Outbox
from stream_dedup.kafka.worker.match_stage import MatchStage
from stream_dedup.kafka.worker.sketch_stage import SketchStage
from stream_dedup.kafka.worker.task import Task

how, pending = sys.argv.pop(1), set(sys.argv.pop(1).split(","))
stage = ContextVar("stage", default=None)
has_records = ContextVar("has_records", default=False)


def fail_after(owner, method, step):
    original = getattr(owner, method)

    async def wrapped(self, *arguments):
        if method == "process":
            has_records.set(bool(arguments[0].records))
        result = await original(self, *arguments)
        point = f"{stage.get()}:{step}"
        if point in pending and (step <= 2 or has_records.get()):
            pending.remove(point)
            print(f"failing after {point}", file=sys.stderr, flush=True)
            if how == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise ConnectionResetError(point)
        return result

    setattr(owner, method, wrapped)


def run_knowing_the_stage(task, run=Task.run):
    async def running():
        stage.set(task._stage.name)
        await run(task)

    return running()


Task.run = run_knowing_the_stage
fail_after(AIOKafkaProducer, "start", 1)
fail_after(Outbox, "send", 4)
fail_after(AIOKafkaProducer, "send_offsets_to_transaction", 5)
fail_after(AIOKafkaProducer, "commit_transaction", 6)
for kind in (SketchStage, MatchStage):
    fail_after(kind, "restore", 2)
    fail_after(kind, "process", 3)
    fail_after(kind, "committed", 7)
main()
