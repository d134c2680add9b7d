"""Pipes, terminals and devices."""

import gzip
import json
import os
import pty
import signal
from contextlib import suppress

import pytest

from stream_dedup.errors import OutputError
from stream_dedup.files.sink import Sink
from tests.files.running import corpus, finish, json_lines, jsonl, outcome, run, start, story

A, B = (jsonl([{"id": name, "text": story(1)}]) for name in "ab")


def answer(process, record):
    process.stdin.write(record)
    process.stdin.flush()
    return outcome(json.loads(process.stdout.readline())["dedup"])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_stdin_is_answered_at_once_and_remembered_through_a_kill(tmp_path, pack):
    with start("run", "--state", tmp_path / "state") as process:
        assert answer(process, pack(A)) == "original"
        assert answer(process, pack(B)) == "duplicate of a"
        process.kill()
    assert run(tmp_path, B, "--state", tmp_path / "state").outcomes == ["duplicate of a"]


def test_a_batch_that_could_not_be_written_is_not_stored(tmp_path):
    result = finish("run", "--state", tmp_path / "state", "--output", "/dev/full", stdin_bytes=A)
    assert result.status == 1
    assert result.stderr == "Error: cannot write /dev/full: No space left on device\n"
    assert run(tmp_path, B, "--state", tmp_path / "state").outcomes == ["original"]


def test_a_bad_record_ends_an_open_stream_after_those_before_it(tmp_path):
    with start("run", "--state", tmp_path / "state") as process:
        assert answer(process, A + b"oops\n" + B) == "original"
        assert process.wait(60) == 1
        assert process.stdout.read() == b""
        assert process.stderr.read().startswith(b"Error: stdin:2: not JSON")
    assert run(tmp_path, B, "--state", tmp_path / "state").outcomes == ["duplicate of a"]


def test_a_closed_pipe_is_quiet_and_nothing_is_stored(tmp_path):
    (tmp_path / "in.jsonl").write_bytes(corpus(1000))
    with start("run", tmp_path / "in.jsonl", "--state", tmp_path / "state") as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (-signal.SIGPIPE, b"")
    assert run(tmp_path, None, "--state", tmp_path / "state").outcomes[0] == "original"


def test_dev_stdout_is_written_through(tmp_path):
    (tmp_path / "in.jsonl").write_bytes(B)
    (tmp_path / "log").write_bytes(A)
    with (tmp_path / "log").open("ab") as log:
        finish("run", tmp_path / "in.jsonl", "--mode=filter", "--output=/dev/stdout", stdout=log)
    assert (tmp_path / "log").read_bytes() == A + B


def test_appending_to_an_input_is_refused(tmp_path):
    (tmp_path / "in.jsonl").write_bytes(A)
    with (tmp_path / "in.jsonl").open("ab") as same:
        assert finish("run", tmp_path / "in.jsonl", stdout=same).status == 2


def test_a_closed_stdout_is_refused():
    result = finish("run", stdin_bytes=A, setup="import os; os.close(1)")
    assert (result.status, result.stderr.endswith("which is closed\n")) == (2, True)


def test_a_named_pipe_stays_one(tmp_path):
    os.mkfifo(tmp_path / "out")
    reading = os.open(tmp_path / "out", os.O_RDONLY | os.O_NONBLOCK)
    assert run(tmp_path, A + B, "--mode=filter", "--state", tmp_path / "state").status == 0
    assert os.read(reading, 2**16) == A
    assert (tmp_path / "out").is_fifo()
    os.close(reading)


def test_two_runs_cannot_write_one_output(tmp_path):
    with Sink(str(tmp_path / "out"), is_atomic=True) as first:
        first.write(A)
        with pytest.raises(OutputError, match="another run"):
            Sink(str(tmp_path / "out"), is_atomic=True)
        first.finish(sync=False)
    assert (tmp_path / "out").read_bytes() == A


def test_a_terminal_gets_a_progress_bar_and_then_the_summary(tmp_path):
    (tmp_path / "in.jsonl").write_bytes(A + B)
    screen, terminal = pty.openpty()
    with start("run", tmp_path / "in.jsonl", stderr=terminal, env={"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how a terminal says that it has been closed
            while more := os.read(screen, 4096):
                shown += more
        assert len(json_lines(process.stdout.read())) == 2
    os.close(screen)
    assert shown.index(b"100%") < shown.index(b"2 records: 1 original, 1 duplicate")
