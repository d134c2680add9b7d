"""Runs the command as a user would, in this process or in another, on texts made up here."""

import json
import random
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from click.testing import CliRunner

from stream_dedup.cli.main import cli

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "stream_dedup"]


def story(seed, words=120):
    generator = random.Random(seed)
    return " ".join(f"w{generator.randrange(10**6)}" for _ in range(words))


def jsonl(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records).encode()


def corpus(count):
    """Every fifth record nearly repeats the one at half its number."""
    texts = []
    for number in range(count):
        texts.append(f"{texts[number // 2]} again" if number % 5 == 4 else story(number))
    return jsonl({"id": f"n{number}", "text": text} for number, text in enumerate(texts))


def outcome(verdict):
    original = verdict["duplicate_of"]
    return verdict["status"] if original is None else f"duplicate of {original}"


@dataclass
class Result:
    status: int
    stderr: str
    output: bytes | None

    @property
    def records(self):
        assert self.status == 0, self.stderr
        return json_lines(self.output)

    @property
    def outcomes(self):
        return [outcome(record.get("dedup", record)) for record in self.records]


def json_lines(content):
    return [json.loads(line) for line in content.splitlines()]


def invoke(*arguments, env=None):
    return CliRunner().invoke(cli, list(map(str, arguments)), env=env, catch_exceptions=False)


def run(folder, content, *options, name="in.jsonl", output="out", env=None):
    """`run` on a file with this content, or on whatever has that name if content is None."""
    if content is not None:
        (folder / name).write_bytes(content)
    written = folder / output
    result = invoke("run", folder / name, "--output", written, *options, env=env)
    return Result(
        result.exit_code, result.stderr, written.read_bytes() if written.is_file() else None
    )


def start(*arguments, setup=None, **popen_options):
    """Another process. `setup` is Python that it runs first."""
    program = f"{setup}\nfrom stream_dedup.cli.main import main\nmain()"
    command = [sys.executable, "-c", program] if setup else COMMAND
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([*command, *map(str, arguments)], **pipes | popen_options)


def finish(*arguments, stdin_bytes=None, **options):
    process = start(*arguments, **options)
    stdout, stderr = process.communicate(stdin_bytes, timeout=120)
    return Result(process.returncode, stderr.decode(), stdout)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
