"""Small inputs after public bug reports. Each folder in cases/ has its command in case.json."""

import io
import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from warcio import ArchiveIterator

from tests.files.running import Result, finish, invoke, json_lines, jsonl, run

CASES = Path(__file__).with_name("cases")


def cases_with(key):
    described = {
        path.parent.name: json.loads(path.read_text()) for path in CASES.glob("*/case.json")
    }
    return {name: case[key] for name, case in sorted(described.items()) if key in case}


EXPECTED, REFUSALS = map(cases_with, ["expect", "refused"])


@pytest.fixture
def run_case(tmp_path, monkeypatch):
    def run_case(name, *options, output="out", status=0):
        monkeypatch.chdir(shutil.copytree(CASES / name, tmp_path / name, dirs_exist_ok=True))
        arguments = json.loads(Path("case.json").read_text())["args"]
        result = invoke("run", *arguments, "--output", output, *options)
        assert result.exit_code == status, result.stderr
        return Result(status, result.stderr, None if status else Path(output).read_bytes())

    return run_case


@pytest.mark.parametrize("name", EXPECTED)
def test_statuses(run_case, name):
    assert [event["status"] for event in run_case(name, "--mode=feed").records] == EXPECTED[name]


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals(run_case, name):
    assert REFUSALS[name] in run_case(name, status=1).stderr


@pytest.mark.parametrize(
    ("name", "options", "statuses"),
    [
        ("day-count", ["--time-format=days"], "original original"),
        ("excel-serial", ["--time-format=spreadsheet"], "original original"),
        ("escaped-lines", ["--quoting=backslash"], "original duplicate"),
        ("tsv-quotes", ["--quoting=none"], "original original duplicate original duplicate"),
        ("wrapped-list", ["--format=json"], "original"),
    ],
)
def test_the_option_that_a_refusal_names_settles_it(run_case, name, options, statuses):
    result = run_case(name, "--mode=feed", *options)
    assert [event["status"] for event in result.records] == statuses.split()
    assert "Warning" not in result.stderr


@pytest.mark.parametrize(
    ("name", "column", "values"),
    [
        ("hive-one-output", "lang", ["en", "ga"]),
        ("null-column", "id", [1, 3]),
        ("required-column", "id", [1, 3, 4]),
    ],
)
def test_shards_share_one_parquet_output(run_case, name, column, values):
    run_case(name, output="out.parquet")
    assert pq.read_table("out.parquet")[column].to_pylist() == values


def test_a_reference_set_is_only_read(run_case, tmp_path):
    state = tmp_path / "reference/seen"
    state.parent.mkdir()
    invoke("run", CASES / "reference/ref.jsonl", "--state", state, "--output", tmp_path / "o")
    before = {path: path.read_bytes() for path in state.rglob("*") if path.is_file()}
    for _ in range(2):
        assert run_case("reference").outcomes == ["duplicate of a", "original", "original"]
    assert before == {path: path.read_bytes() for path in state.rglob("*") if path.is_file()}


def test_legacy_bytes_are_kept(run_case):
    assert run_case("legacy-bytes").output == "id,text\n1,Паром уходит в полдень\n".encode("cp1251")


@pytest.mark.parametrize(
    ("records", "field", "is_refused"),
    [
        ([{"text": ["word here " * 15] * 500, "label": [0] * 500}], "text", True),
        ([{"text": ["owl", "fox"]}], "text", True),
        ([{"text": ["owl", "fox"]}] * 2, "text", False),
        ([{"text": ["owl", "fox"], "label": [0]}], "text", False),
        ([{"title": "Birds", "text": ["owl", "jay"], "tags": ["a", "b"]}], "text", False),
        ([{"chat": [{"text": "owl"}] * 2, "tags": [{}] * 2}], "chat.text", False),
        ([{"delete": {"status": {}}}, {"text": "owl"}], "text", False),
    ],
    ids=[
        "large columns",
        "one column",
        "two records",
        "unequal lists",
        "paragraphs and tags",
        "lists of objects",
        "a notice of deletion",
    ],
)
def test_only_columns_and_bulk_files_are_refused(tmp_path, records, field, is_refused):
    result = run(tmp_path, jsonl(records), "--text-field", field)
    assert result.status == is_refused, result.stderr


def test_columns_are_refused_before_anything_is_written():
    result = finish("run", stdin_bytes=jsonl([{"text": ["owl", "fox"], "label": [0, 1]}]))
    assert (result.status, result.output) == (1, b"")


def test_a_second_input_without_the_field_is_named(run_case):
    message = "b.jsonl: no field 'text' in the first 2 records (Fields seen: 'id', 'content'."
    assert message in run_case("second-has-other-field").stderr


def test_a_warc_with_a_zstd_dictionary_is_read(run_case):
    result = run_case("warc-dictionary")
    assert result.records and all(page["text"] for page in result.records)
    assert " 0 rejected" in result.stderr


def test_a_revisit_keeps_its_page(run_case):
    output = run_case("warc-revisit", output="out.warc").output
    assert output == Path("in.warc").read_bytes()
    assert len(list(ArchiveIterator(io.BytesIO(output)))) == 3


def test_reading_goes_on_after_a_wrong_length(run_case):
    outcomes = run_case("warc-short-length").outcomes
    assert outcomes == ["original", "duplicate of http://example.org/b"]
    (rejected,) = json_lines(Path("rejects.jsonl").read_bytes())
    assert (rejected["line"], rejected["error"]) == (1, "the record's Content-Length is wrong")
