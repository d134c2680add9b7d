"""Folders of shards, in and out."""

import gzip
import json
import signal

import pytest

from stream_dedup.files.inputs import Inputs
from stream_dedup.records.options import Options
from tests.files.running import finish, invoke, json_lines, jsonl, run, story
from tests.files.test_crawls import FIRST
from tests.files.test_parquet import parquet, read
from tests.files.test_state import SIGNAL_AT

A, B = (jsonl([{"id": name, "text": story(name)}]) for name in "ab")


def make(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.mark.parametrize(
    ("names", "options", "taken"),
    [
        (["1.jsonl", "x/0.jsonl", "README.txt", "LICENSE.txt", "_temporary/2.jsonl"], [], [0, 1]),
        (["0.jsonl", "1.jsonl", "checksums.txt", "stats.json"], ["--format=jsonl"], [0, 1]),
        (["0.jsonl", "LICENSE-DATA", "Makefile", "requirements.txt", "SHA256SUMS"], [], [0]),
        (["0.json", "dataset_info.json", "README.md", "_SUCCESS"], [], [0]),
        (["README.txt", "a.txt", "index.csv"], ["--format=text"], [0, 1]),
        (["a.txt", "a.json", "all.json"], ["--format=text"], [0]),
        (["_new/0.jsonl", "notice.jsonl", "plot.png"], [], [0, 1]),
        (["0.jsonl", "0.jsonl.dvc", "plot.webp", "Thumbs.db"], [], [0]),
        (["part-0", "part-1", "_SUCCESS"], ["--format=jsonl"], [0, 1]),
    ],
)
def test_which_files_a_folder_stands_for(tmp_path, names, options, taken):
    make(tmp_path / "in", dict.fromkeys(names, b'{"text": "owl"}'))
    events = run(tmp_path, None, "--mode=feed", *options, name="in").records
    read_from = [event["id"].removesuffix(":1") for event in events]
    assert read_from == [f"{tmp_path}/in/{names[at]}" for at in taken]


@pytest.mark.parametrize(
    "other", ["1.json", "a.txt", "a.html", "1.avro", "1.xlsx", "part-1", "1.dat", "0.jsonl.old"]
)
def test_what_may_be_data_is_not_skipped_unasked(tmp_path, other):
    make(tmp_path / "in", {"0.jsonl": A, other: B})
    result = run(tmp_path, None, name="in")
    assert (result.status, result.output) == (1, None)
    assert f"({other}); choose one kind with --format" in result.stderr
    assert run(tmp_path, None, "--format=jsonl", name="in").outcomes == ["original"]


@pytest.mark.parametrize("other", ["1.avro", "1.xlsx", "1.eml"])
def test_nor_is_data_beside_documents(tmp_path, other):
    make(tmp_path / "in", {"a.txt": b"owl", "sitemap.xml": B, "style.css": B, other: B})
    result = run(tmp_path, None, name="in")
    assert (result.status, result.output) == (1, None)
    assert f"({other}); choose one kind with --format" in result.stderr
    assert run(tmp_path, None, "--format=text", name="in").outcomes == ["original"]


SHARDS = {
    "0.jsonl.gz": gzip.compress(A + A),
    "more/1.csv": f"id,text\r\nc,{story('a')}\r\nd,owl\r\n".encode(),
    "more/2.parquet": parquet({"id": ["e", "f"], "text": ["owl", "fox"]}),
    "more/3.warc": FIRST + FIRST,
    "more/4.jsonl": b"",
    "more/5.json.gz": gzip.compress(b'[{"text": "fox"}, {"text": "elk"}, {"text": "ant"}]'),
}


def test_an_output_folder_mirrors_names_and_formats(tmp_path):
    command = "run", make(tmp_path / "in", SHARDS), "--output", f"{tmp_path}/out/"
    assert invoke(*command, "--mode=filter").exit_code == 0
    written = contents(tmp_path / "out")
    assert written.keys() == SHARDS.keys()
    assert gzip.decompress(written["0.jsonl.gz"]) == A
    assert written["more/1.csv"] == b"id,text\r\nd,owl\r\n"
    assert read(written["more/2.parquet"]).to_pylist() == [{"id": "f", "text": "fox"}]
    assert (written["more/3.warc"], written["more/4.jsonl"]) == (FIRST, b"")
    array = json.loads(gzip.decompress(written["more/5.json.gz"]))
    assert array == [{"text": "elk"}, {"text": "ant"}]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


def test_progress_covers_all_shards(tmp_path):
    texts = [story(number) for number in range(400)]
    shards = SHARDS | {"1.parquet": parquet({"text": texts}, row_group_size=100)}
    inputs = Inputs([str(make(tmp_path, shards))], Options(), warn=print)
    seen = [inputs.bytes_read for _ in inputs.batches()]
    assert seen == sorted(seen)
    assert any(0.3 < done / inputs.size < 0.7 for done in seen)
    assert inputs.bytes_read == inputs.size == sum(map(len, shards.values()))


def test_rejects_may_go_in_the_output_folder(tmp_path):
    make(tmp_path / "in", {"0.jsonl": A + b"oops"})
    invoke("run", tmp_path / "in", f"--output={tmp_path}/o/", f"--rejects={tmp_path}/o/bad")
    assert contents(tmp_path / "o").keys() == {"0.jsonl", "bad"}


def test_a_name_changes_with_the_format(tmp_path):
    make(tmp_path / "in", SHARDS)
    invoke("run", tmp_path / "in", "--output", f"{tmp_path}/tag/")
    assert contents(tmp_path / "tag").keys() == SHARDS.keys() ^ {"more/3.warc", "more/3.jsonl"}
    invoke("run", tmp_path / "in", "--output", f"{tmp_path}/feed/", "--mode=feed")
    feed = json_lines(contents(tmp_path / "feed")["more/2.jsonl"])
    assert [event["duplicate_of"] for event in feed] == ["d", None]


def test_documents_are_copied_and_an_earlier_copy_of_a_duplicate_goes(tmp_path):
    kept = {"a.txt": "A red fox".encode("utf-16"), "c/d.html.gz": gzip.compress(b"<p>owl")}
    make(tmp_path / "in", kept | {"b.txt": b"a red fox"})
    make(tmp_path / "out", {"b.txt": b"a red fox", "mine": b"stays"})
    invoke("run", tmp_path / "in", "--output", tmp_path / "out", "--mode=filter")
    assert contents(tmp_path / "out") == kept | {"mine": b"stays"}


def test_inputs_of_one_name_keep_their_folders(tmp_path):
    make(tmp_path, {"x/0.jsonl": A, "y/0.jsonl": A + B})
    invoke("run", tmp_path / "x", tmp_path / "y", "--output", f"{tmp_path}/o/", "--mode=filter")
    assert contents(tmp_path / "o") == {"x/0.jsonl": A, "y/0.jsonl": B}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["in", "--output=in/out/"], "is within the input in"),
        (["in/0.jsonl", "--output=in"], "is also the input"),
        (["in", "--output=out/", "--mode=feed"], "would both be written to 0.jsonl"),
        (["in/0.jsonl", "in/0.jsonl", "--output=out/"], "would both be written to 0.jsonl"),
        (["/dev/null", "--output=out/"], "a stream has no file name"),
    ],
)
def test_a_folder_that_will_not_do(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(make(tmp_path, {"in/0.jsonl": A, "in/0.csv": b"text\n"}))
    result = invoke("run", *arguments)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert contents(tmp_path).keys() == {"in/0.jsonl", "in/0.csv"}


@pytest.mark.parametrize("before", [{}, {"0.jsonl": b"old"}])
def test_a_folder_counts_whole_or_not_at_all(tmp_path, before):
    make(tmp_path / "in", {"0.jsonl": A, "1.jsonl": A + B + b"oops"})
    out = make(tmp_path / "out", before)
    command = "run", tmp_path / "in", f"--output={out}/", "--mode=filter", "--state", tmp_path / "s"
    assert invoke(*command).exit_code == 1
    assert (out.exists(), contents(out)) == (bool(before), before)

    make(tmp_path / "in", {"1.jsonl": A + B})
    kill = SIGNAL_AT.format(method="Engine.judge", call=2, after=True, number=signal.SIGKILL.value)
    assert finish(*command, setup=kill).status == -signal.SIGKILL
    assert not (out / "1.jsonl").exists()
    assert "3 records" in invoke(*command).stderr
    assert "Already done" in invoke(*command).stderr
    assert contents(out) == {"0.jsonl": A, "1.jsonl": B}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out", "s"]


KEEP_NEW = "--mode=filter", "--state=s"


@pytest.mark.parametrize(
    ("old", "new"),
    [({"0.jsonl": A}, {"1.jsonl": B}), ({"a.txt": b"A red fox"}, {"b.txt": b"An owl"})],
)
def test_a_grown_corpus_does_not_empty_its_earlier_output(tmp_path, monkeypatch, old, new):
    monkeypatch.chdir(tmp_path)
    make(tmp_path / "in", old)
    assert invoke("run", "in", "--output=out/", *KEEP_NEW).exit_code == 0
    make(tmp_path / "in", new)
    result = invoke("run", "in", "--output=out/", *KEEP_NEW)
    assert (result.exit_code, "give only the new inputs" in result.stderr) == (1, True)
    assert contents(tmp_path / "out") == old

    assert invoke("run", f"in/{min(new)}", "--output=out/", *KEEP_NEW).exit_code == 0
    assert invoke("run", "in", "--output=out/", *KEEP_NEW).exit_code == 1
    assert contents(tmp_path / "out") == old | new


def test_a_grown_shard_does_not_lose_its_earlier_records(tmp_path, monkeypatch):
    monkeypatch.chdir(make(tmp_path, {"in/0.jsonl": A}))
    invoke("run", "in", "--output=out/", *KEEP_NEW)
    make(tmp_path, {"in/0.jsonl": A + B})
    assert invoke("run", "in", "--output=out/", *KEEP_NEW).exit_code == 1
    assert contents(tmp_path / "out") == {"0.jsonl": A}


def test_with_upsert_a_grown_corpus_may_be_run_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(make(tmp_path, {"in/0.jsonl": A}))
    invoke("run", "in", "--output=out/", "--upsert", "--state=s")
    make(tmp_path, {"in/1.jsonl": B})
    assert invoke("run", "in", "--output=out/", "--upsert", "--state=s").exit_code == 0
    verdicts = [json.loads(each)["dedup"] for each in contents(tmp_path / "out").values()]
    assert sorted((each["status"], each["change"]) for each in verdicts) == [
        ("original", "new"),
        ("original", "unchanged"),
    ]


@pytest.mark.parametrize(
    ("inputs", "status", "message", "left"),
    [
        (["in"], 1, "give only the new inputs", A),
        (["in/0.jsonl", "in/1.jsonl"], 1, "give only the new inputs", A),
        (["in/1.jsonl"], 0, "1 original", B),
    ],
    ids=["folder", "named", "new"],
)
def test_a_grown_corpus_and_one_output_file(tmp_path, monkeypatch, inputs, status, message, left):
    monkeypatch.chdir(make(tmp_path, {"in/0.jsonl": A}))
    invoke("run", "in", "--output=out.jsonl", *KEEP_NEW)
    make(tmp_path, {"in/1.jsonl": B})
    result = invoke("run", *inputs, "--output=out.jsonl", *KEEP_NEW)
    assert (result.exit_code, message in result.stderr) == (status, True), result.stderr
    assert (tmp_path / "out.jsonl").read_bytes() == left


def test_a_file_that_is_taken_for_a_note_is_named(tmp_path):
    make(tmp_path / "in", {"0.json": A, "metadata.json": B, "README.md": b"On 0", "_SUCCESS": b""})
    assert "skipped 1 of its files: metadata.json" in run(tmp_path, None, name="in").stderr


def test_a_rotated_log_is_data(tmp_path):
    make(tmp_path / "in", {"0.jsonl": A, "0.jsonl.1": B, "0.jsonl.md5": b"0"})
    assert "(0.jsonl.1); choose one kind" in run(tmp_path, None, name="in").stderr
