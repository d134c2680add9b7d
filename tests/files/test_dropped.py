"""`run --dropped` keeps what filter mode drops."""

import gzip
import signal

import pytest

from tests.files.running import corpus, finish, invoke, json_lines, outcome, run, start
from tests.files.test_crawls import FIRST
from tests.files.test_folders import A, B, contents, make
from tests.files.test_parquet import parquet, read
from tests.files.test_state import SIGNAL_AT


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def filtered(folder, content, dropped, *options, **names):
    result = run(folder, content, "--mode=filter", f"--dropped={dropped}", *options, **names)
    assert result.status == 0, result.stderr
    return result.output, (folder / dropped).read_bytes()


def test_it_has_the_duplicates_as_tag_mode_writes_them(tmp_path, monkeypatch):
    monkeypatch.setattr("stream_dedup.files.sources.BLOCK_BYTES", 5000)
    kept, dropped = filtered(tmp_path, b"oops\n" + corpus(100), "d.jsonl.gz", "--rejects=r")
    tagged = run(tmp_path, corpus(100)).output.splitlines(keepends=True)
    assert gzip.decompress(dropped) == b"".join(tagged[4::5])
    assert kept == run(tmp_path, corpus(100), "--mode=filter").output


def test_a_table_gets_new_verdicts_while_kept_rows_stay_untouched(tmp_path):
    rows = b"id;dedup_status;text\r\na;old;owl\r\n", b"b;old;Owl\r\n"
    kept, dropped = filtered(tmp_path, b"".join(rows), "d.csv", name="in.csv")
    header, row = dropped.splitlines()
    assert kept == rows[0] and header.startswith(b"id;text;dedup_status;dedup_duplicate_of;")
    assert row.startswith(b"b;Owl;duplicate;a;1.0;")
    assert filtered(tmp_path, rows[0], "d.csv", name="in.csv")[1] == header + b"\r\n"


def test_parquet_stays_parquet(tmp_path):
    table = parquet({"id": ["a", "b", "c"], "text": ["owl", "owl", "fox"]})
    kept, dropped = filtered(tmp_path, table, "d.parquet")
    [row] = read(dropped).to_pylist()
    assert (row["id"], row["text"], outcome(row["dedup"])) == ("b", "owl", "duplicate of a")
    assert read(kept).to_pydict() == {"id": ["a", "c"], "text": ["owl", "fox"]}


def test_a_crawl_gives_json_lines(tmp_path):
    kept, dropped = filtered(tmp_path, FIRST * 2, "d")
    assert (kept, [page["url"] for page in json_lines(dropped)]) == (FIRST, ["http://a.example/1"])
    refused = run(tmp_path, FIRST, "--mode=filter", "--dropped=d.warc", output="other")
    assert (refused.output, "is written as jsonl, not as warc" in refused.stderr) == (None, True)


def test_it_may_lie_in_an_output_folder_and_has_the_partition_values(tmp_path):
    files = {"n=1/0.csv": b"text\nowl\nowl\n", "n=2/0.jsonl": A + A}
    make(tmp_path / "in", files)
    assert invoke("run", "in", "--mode=filter", "--output=o/", "--dropped=o/d.jsonl").exit_code == 0
    written = contents(tmp_path / "o")
    assert [record["n"] for record in json_lines(written.pop("d.jsonl"))] == ["1", "2"]
    assert written == {"n=1/0.csv": b"text\nowl\n", "n=2/0.jsonl": A}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--dropped=in.jsonl"], "is also the input"),
        (["--dropped=out"], "is also --output"),
        (["--dropped=r", "--rejects=r"], "is also --"),
        (["--dropped=/dev/stdout", "--output=-"], "is also --output"),
        (["--dropped=d/"], "a file, not a folder"),
        (["--dropped=d.xlsx"], "cannot write .xlsx"),
        (["--dropped=d", "--mode=tag"], "--dropped needs --mode filter"),
        (["--dropped=d", "--mode=feed"], "--dropped needs --mode filter"),
    ],
)
def test_what_will_not_do(tmp_path, options, message):
    result = run(tmp_path, A + A, "--mode=filter", *options)
    assert (result.status, message in result.stderr) == (2, True), result.stderr
    assert contents(tmp_path) == {"in.jsonl": A + A}


def test_none_overrides_the_environment(tmp_path):
    assert run(tmp_path, A + A, "--dropped=none", env={"STREAM_DEDUP_DROPPED": "d"}).status == 0
    assert contents(tmp_path).keys() == {"in.jsonl", "out"}


COMMAND = "run", "in.jsonl", "--mode=filter", "--state=s", "--output=out"


@pytest.mark.parametrize(("method", "after"), [("Engine.judge", True), ("Engine.commit", False)])
def test_it_is_whole_after_an_error_or_a_kill_and_a_retry(tmp_path, method, after):
    make(tmp_path, {"in.jsonl": A + A + b"oops", "d": b"old"})
    assert invoke(*COMMAND, "--dropped=d").exit_code == 1
    assert (tmp_path / "d").read_bytes() == b"old"

    make(tmp_path, {"in.jsonl": A + A + B})
    kill = SIGNAL_AT.format(method=method, call=1, after=after, number=signal.SIGKILL.value)
    assert finish(*COMMAND, "--dropped=d", setup=kill).status == -signal.SIGKILL
    for message in "3 records", "Already done":
        assert message in invoke(*COMMAND, "--dropped=d").stderr
        assert [record["id"] for record in json_lines((tmp_path / "d").read_bytes())] == ["a"]


def test_a_finished_run_cannot_supply_it_later(tmp_path):
    make(tmp_path, {"in.jsonl": A + A})
    invoke(*COMMAND)
    result = invoke(*COMMAND, "--dropped=d")
    assert (result.exit_code, "d is missing" in result.stderr) == (1, True)


def test_on_a_stream_a_drop_is_written_before_later_output(tmp_path):
    with start("run", "--mode=filter", "--dropped=d") as process:
        process.stdin.write(A + A + B)
        process.stdin.flush()
        assert process.stdout.readline() + process.stdout.readline() == A + B
        process.kill()
    assert len(json_lines((tmp_path / "d").read_bytes())) == 1
