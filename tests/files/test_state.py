"""With --state, a run over files counts whole or not at all."""

import signal
import tarfile
from pathlib import Path

import pytest

from stream_dedup import Deduplicator
from tests.files.running import corpus, finish, jsonl, run, story

CONTENT = corpus(2500)
PAIR = jsonl([{"id": "a", "text": story(1)}, {"id": "b", "text": story(2)}])

# Sends a real signal just before, or just after, the given call of a method.
SIGNAL_AT = """
import itertools, os, pathlib
from stream_dedup.dedup.engine import Engine
method, calls = {method}, itertools.count(1)
def signalling(*arguments, **keywords):
    is_due = next(calls) == {call}
    if is_due and not {after}:
        os.kill(os.getpid(), {number})
    result = method(*arguments, **keywords)
    if is_due:
        os.kill(os.getpid(), {number})
    return result
{method} = signalling
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return run(tmp_path_factory.mktemp("undisturbed"), CONTENT).output


def disturbed(folder, setup):
    (folder / "in.jsonl").write_bytes(CONTENT)
    paths = "--output", folder / "out", "--state", folder / "state"
    return finish("run", folder / "in.jsonl", *paths, setup=setup)


def assert_a_repeat_completes(folder, undisturbed):
    repeat = run(folder, None, "--state", folder / "state")
    assert (repeat.status, repeat.output) == (0, undisturbed)
    assert sorted(path.name for path in folder.iterdir()) == ["in.jsonl", "out", "state"]
    later = run(folder, None, "--state", folder / "state", output="later")
    assert "original" not in later.outcomes
    return repeat


@pytest.mark.parametrize(
    ("method", "call", "after", "has_output", "is_done"),
    [
        pytest.param("Engine.judge", 2, True, False, False, id="midway"),
        pytest.param("os.fsync", 1, True, False, False, id="before the rename"),
        pytest.param("Engine.commit", 1, False, True, False, id="between rename and commit"),
        pytest.param("Engine.commit", 1, True, True, True, id="after the commit"),
    ],
)
def test_a_killed_run_repeats_as_if_undisturbed(
    tmp_path, undisturbed, method, call, after, has_output, is_done
):
    setup = SIGNAL_AT.format(method=method, call=call, after=after, number=signal.SIGKILL.value)
    assert disturbed(tmp_path, setup).status == -signal.SIGKILL
    assert (tmp_path / "out").exists() == has_output
    repeat = assert_a_repeat_completes(tmp_path, undisturbed)
    assert ("Already done" in repeat.stderr) == is_done


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, -2), (signal.SIGTERM, 143)])
def test_an_interrupted_run_is_quiet_and_tidy(tmp_path, undisturbed, number, status):
    setup = SIGNAL_AT.format(method="Engine.judge", call=2, after=True, number=number.value)
    # A shell's background jobs inherit an ignored SIGINT.
    setup += "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    result = disturbed(tmp_path, setup)
    assert (result.status, result.stderr) == (status, "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.jsonl", "state"]
    assert_a_repeat_completes(tmp_path, undisturbed)


def test_a_run_without_room_for_its_output_counts_for_nothing(tmp_path, undisturbed):
    setup = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000,) * 2)"
    result = disturbed(tmp_path, setup)
    assert result.status == 1
    assert result.stderr == f"Error: cannot write {tmp_path}/out: File too large\n"
    assert_a_repeat_completes(tmp_path, undisturbed)


def test_a_run_that_meets_a_bad_record_counts_for_nothing(tmp_path, undisturbed):
    assert run(tmp_path, CONTENT + b"{\n", "--state", tmp_path / "state").status == 1
    (tmp_path / "in.jsonl").write_bytes(CONTENT)
    assert_a_repeat_completes(tmp_path, undisturbed)


def test_a_retry_leaves_the_output_alone_even_after_other_runs(tmp_path):
    options = "--state", tmp_path / "state", "--mode", "filter"
    run(tmp_path, PAIR, *options)
    written = (tmp_path / "out").stat()
    run(tmp_path, CONTENT, *options, name="other", output="other-out")
    retry = run(tmp_path, PAIR, *options, "--memory", "64MB", name="fetched-again")
    assert (retry.status, retry.output) == (0, PAIR)
    assert "Already done" in retry.stderr
    assert (tmp_path / "out").stat().st_ino == written.st_ino

    changed = run(tmp_path, PAIR, *options, "--threshold", "0.9")
    assert (changed.status, changed.output) == (1, PAIR)
    assert "another --threshold" in changed.stderr


@pytest.mark.parametrize("option", ["--encoding=cp1251", "--format=json", "--quoting=none"])
def test_a_retry_that_reads_the_inputs_otherwise_is_not_called_done(tmp_path, option):
    run(tmp_path, PAIR, "--state", tmp_path / "state")
    changed = run(tmp_path, PAIR, "--state", tmp_path / "state", option)
    assert changed.status == 1
    assert f"another {option.partition('=')[0]}" in changed.stderr


def test_a_receipt_of_the_first_release_is_honoured(tmp_path):
    with tarfile.open(Path(__file__).with_name("receipt-1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    options = "--state", tmp_path / "state"
    assert "Already done" in run(tmp_path, None, *options, "--mode=filter").stderr
    assert "another --mode" in run(tmp_path, None, *options).stderr


def test_other_inputs_of_the_same_size_are_no_retry(tmp_path):
    run(tmp_path, PAIR, "--state", tmp_path / "state")
    again = run(tmp_path, PAIR.replace(b'"a"', b'"c"'), "--state", tmp_path / "state")
    assert again.outcomes == ["duplicate of a", "duplicate of b"]


def test_without_a_state_nothing_is_remembered(tmp_path):
    assert run(tmp_path, PAIR).outcomes == run(tmp_path, PAIR).outcomes == ["original"] * 2


@pytest.mark.parametrize(
    ("flag", "value"),
    [("shingle", 2), ("weights", "log"), ("samples", 128), ("bits", 16), ("text-field", "text^2")],
)
def test_other_sketch_settings_are_refused_by_name(tmp_path, flag, value):
    run(tmp_path, PAIR, "--state", tmp_path / "state")
    result = run(tmp_path, PAIR, "--state", tmp_path / "state", f"--{flag}", value, output="next")
    assert (result.status, result.output) == (1, None)
    assert flag in result.stderr.replace(str(tmp_path), "")


def test_the_library_shares_a_state_but_not_at_the_same_time(tmp_path):
    with Deduplicator(state=tmp_path / "state") as dedup:
        dedup.add("first", story(1))
        refused = run(tmp_path, PAIR, "--state", tmp_path / "state")
    assert (refused.status, refused.output) == (1, None)
    assert "in use" in refused.stderr
    changed = "--threshold", "0.9", "--window", "1d", "--memory", "64MB"
    result = run(tmp_path, PAIR, "--state", tmp_path / "state", *changed)
    assert result.outcomes == ["duplicate of first", "original"]


def test_upsert_keeps_a_version_replaces_it_and_deletes_it(tmp_path):
    options = "--upsert", "--state", tmp_path / "state"
    run(tmp_path, PAIR, *options)
    versions = jsonl([{"id": "a", "text": story(1)}, {"id": "b", "text": story(3)}])
    assert (
        run(tmp_path, versions + jsonl([{"id": "c", "text": story(2)}]), *options).outcomes
        == ["original"] * 3
    )
    assert run(tmp_path, jsonl([{"id": "a", "deleted": True}]), *options).outcomes == ["empty"]
    copies = jsonl([{"id": "d", "text": story(1)}, {"id": "e", "text": story(3)}])
    assert run(tmp_path, copies, *options).outcomes == ["original", "duplicate of b"]


def test_upsert_takes_no_slip_for_a_deletion_or_a_place_for_an_id(tmp_path):
    options = "--upsert", "--state", tmp_path / "state"
    run(tmp_path, PAIR, *options)
    assert "no field 'txt'" in run(tmp_path, PAIR, *options, "--text-field=txt", output="o").stderr
    assert finish("run", *options, "--text-field=txt", stdin_bytes=PAIR).status == 1
    assert "the id field 'id' is missing" in run(tmp_path, b'{"text": "owl"}', *options).stderr
    copy = jsonl([{"id": "c", "text": story(1)}])
    assert run(tmp_path, copy, *options).outcomes == ["duplicate of a"]


@pytest.mark.parametrize(
    "options",
    [["--read-only"], ["--read-only", "--state=s", "--upsert"], ["--upsert", "--format=lines"]],
)
def test_options_that_contradict_each_other(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    assert run(tmp_path, PAIR, *options).status == 2
    assert [path.name for path in tmp_path.iterdir()] == ["in.jsonl"]
