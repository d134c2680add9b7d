"""A user's Faust app. It appends what its agent is handed to a file, and fails when told to.

python -m tests.kafka.operator.app SETTINGS_AS_JSON
"""

import asyncio
import json
import os
import resource
import signal
import sys
from pathlib import Path

import faust
import msgspec

from stream_dedup import Deduplicator, deduplicate


def main(broker, topic, folder, faults, commit_seconds):
    app = faust.App(
        f"{topic}-app",
        broker=f"kafka://{broker}",
        datadir=Path(folder, "faust"),
        web_enabled=False,
        broker_commit_interval=commit_seconds,
        broker_session_timeout=3,
        broker_heartbeat_interval=0.2,
        stream_recovery_delay=0,
        topic_disable_leader=True,
    )
    dedup = Deduplicator(state=Path(folder, "state"))
    handed = Path(folder, "handed.jsonl").open("a", buffering=1)  # noqa: SIM115

    @app.agent(app.topic(topic))
    async def agent(stream):
        async for page, verdict in deduplicate(
            stream, dedup, document=lambda page: page["text"], id=lambda page: page["id"]
        ):
            assert faust.current_event().value is page
            print(json.dumps([page["id"], msgspec.to_builtins(verdict)]), file=handed)
            await fail(faults.get(page["id"]))

    faust.Worker(app, loglevel="warning", quiet=True).execute_from_commandline()


async def fail(how):
    if how == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    elif how == "raise":
        raise RuntimeError("the agent's own bug")
    elif how == "hang":
        await asyncio.Event().wait()
    elif how == "fill the disk":
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**18, resource.RLIM_INFINITY))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
