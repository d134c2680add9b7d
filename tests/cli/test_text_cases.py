"""Small inputs of each kind of text, and the verdicts that users expect."""

import json
from pathlib import Path

import pytest

from tests.files.running import invoke, jsonl, run

CASES = sorted(Path(__file__).with_name("cases").iterdir())


@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_case(folder, tmp_path):
    case = json.loads((folder / "case.json").read_bytes())
    name, *options = case["args"]
    result = run(tmp_path, (folder / name).read_bytes(), "--mode=feed", *options)
    assert [record["status"] for record in result.records] == case["expect"]


def test_a_state_and_an_idf_table_hold_to_their_text_options(tmp_path):
    records = jsonl({"id": name, "text": "a + b"} for name in "ab")
    state, table = f"--state={tmp_path / 'state'}", tmp_path / "table"
    assert run(tmp_path, records, state, "--symbols").status == 0
    assert (
        "symbols is on there and unset here" in run(tmp_path, records, state, "--no-symbols").stderr
    )
    assert invoke("idf", tmp_path / "in.jsonl", "--output", table, "--fold=links").exit_code == 0
    assert run(tmp_path, records, "--idf", table, "--fold=links").status == 0
    assert "fold is links there and unset here" in run(tmp_path, records, "--idf", table).stderr
