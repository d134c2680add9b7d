import json
import subprocess
import sys

import click

from stream_dedup.cli.main import cli
from stream_dedup.cli.repeats import _repeats


def stream_dedup(folder, *arguments, **settings):
    command = [sys.executable, "-m", "stream_dedup", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, **settings)


def test_the_last_value_counts_and_is_named(tmp_path):
    options = "--output", "a.jsonl", "--output=b.jsonl", "--text-field", "x", "--text-field", "y"
    result = stream_dedup(tmp_path, "run", *options, input='{"x": "owl", "y": "a"}\n')
    assert [line for line in result.stderr.splitlines() if line.startswith("Warning")] == [
        "Warning: --output takes one value and was given 2; using the last, b.jsonl"
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["b.jsonl"]


def test_every_option_with_one_value_warns():
    context = click.Context(cli)
    for name in cli.list_commands(context):
        command = cli.get_command(context, name)
        for option in command.params:
            if isinstance(option, click.Option) and not option.is_flag:
                flag = option.opts[0]
                assert len(_repeats(command, [flag, "a", flag, "b"])) == (not option.multiple), flag


def test_a_json_log_stays_json_and_shows_no_secret(tmp_path):
    options = ["--token", "a", "--token", "hunter2", "--feed", "old", "--feed", "new"]
    options += ["--broker", "a:1", "--broker", "me:hunter2@b:1", "--listen", "no-port"]
    result = stream_dedup(tmp_path, "serve", *options, "--state", "s", "--log-format", "json")
    assert [json.loads(line)["message"] for line in result.stderr.splitlines()[:-1]] == [
        "--token takes one value and was given 2; using the last",
        "--feed takes one value and was given 2; using the last, new",
        "--broker takes one value and was given 2; using the last, b:1",
    ]
