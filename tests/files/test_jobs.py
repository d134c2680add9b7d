"""The child processes of --jobs."""

import os
import signal
from pathlib import Path

import pytest

from stream_dedup import SettingsError, Sketcher
from stream_dedup.records import pool
from tests.files.running import corpus, run, start, wait_until
from tests.files.test_crawls import FIRST, response
from tests.pages.layouts import article

# A shell's background jobs inherit an ignored SIGINT.
INTERRUPTIBLE = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"


def children_at_work(process):
    process.stdin.write(FIRST)
    process.stdin.flush()
    assert b"original" in process.stdout.readline()
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    assert len(children) == 2
    return list(map(int, children))


def has_ended(pid):
    try:
        return ") Z " in Path(f"/proc/{pid}/stat").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_pages_and_rejects_are_the_same_on_any_number_of_cores(tmp_path):
    pages = [b"<div>" * 600 if n % 7 == 3 else article(n % 40, site=n).encode() for n in range(99)]
    content = b"".join(response(f"u{n}", page) for n, page in enumerate(pages))
    assert len(content) > 2**18
    results = [
        run(tmp_path, content, f"--jobs={jobs}", "--rejects", tmp_path / str(jobs))
        for jobs in (1, 3)
    ]
    assert results[0].outcomes.count("original") == 40
    assert results[0].output == results[1].output
    assert (tmp_path / "1").read_bytes() == (tmp_path / "3").read_bytes() != b""


def test_a_table_in_a_guessed_encoding_is_the_same_too(tmp_path):
    content = b"text\n" + corpus(400).replace(b'"', b"").replace(b",", b" \xe9")
    alone, shared = (
        run(tmp_path, content, f"--jobs={n}", "--require=none", name="in.csv") for n in (1, 2)
    )
    assert "80 duplicates" in shared.stderr
    assert alone.output == shared.output


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_child_outlives_the_run_or_holds_its_state(tmp_path, number):
    options = "--jobs=2", "--mode=feed", "--state", tmp_path / "state"
    with start("run", *options, setup=INTERRUPTIBLE, process_group=0) as process:
        children = children_at_work(process)
        for child in children:
            assert not any(
                fd.resolve().is_relative_to(tmp_path) for fd in Path(f"/proc/{child}/fd").iterdir()
            )
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        assert (process.wait(60), process.stderr.read()) == (-number, b"")
    wait_until(lambda: all(map(has_ended, children)))


def test_a_child_that_dies_is_a_clear_error():
    with start("run", "--jobs=2", "--mode=feed") as process:
        for child in children_at_work(process):
            os.kill(child, signal.SIGKILL)
        _, stderr = process.communicate(FIRST, timeout=60)
    assert process.returncode == 1
    assert stderr.startswith(b"Error: child process") and b"died (signal 9" in stderr


def refuse(sketcher):
    raise SettingsError(f"refused by {os.getpid()}")


def test_an_error_in_a_child_is_raised_in_the_caller():
    with pool.Pool(Sketcher(), 1) as children, pytest.raises(SettingsError) as raised:
        children.call(refuse)
    assert str(raised.value).removeprefix("refused by ") != str(os.getpid())


@pytest.mark.parametrize(("quota", "cores"), [("max 100000", 8), ("250000 100000", 3)])
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, quota, cores):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(pool, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    assert pool.usable_cores() == cores
