"""Runs `stream-dedup` for the benchmarks that measure it from outside."""

import json
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

COMMAND = [sys.executable, "-m", "stream_dedup"]


def stream_dedup(*arguments: object) -> bytes:
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return done.stdout


def feed(*arguments: object) -> list[dict]:
    return [
        json.loads(line) for line in stream_dedup("run", "--mode=feed", *arguments).splitlines()
    ]


def write_records(path: Path, records: Iterable[dict]) -> Path:
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path
