import json

import pytest
from click.testing import CliRunner

from stream_dedup.cli.main import cli
from tests.tuning.command import stream_dedup
from tests.tuning.notices import write


def test_it_reads_a_table_from_a_pipe_and_sets_bad_rows_aside(tmp_path):
    table = "id,body\n1,Lost a cat\n2,lost a CAT!\n3,too,many\n4,Found a dog\n"
    options = ["--text-field", "body", "--report", "-", "--rejects", tmp_path / "bad"]
    done = stream_dedup("tune", *options, input=table)
    assert done.stdout.startswith("<!doctype html>")
    assert done.stdout.endswith("</html>")
    warning, summary = done.stderr.splitlines()
    assert warning.startswith("Warning: The texts are short for --shingle 3")
    assert summary == "--threshold 0.80 drops 1 of 3 records (33.3%); 1 rejected"
    assert json.loads((tmp_path / "bad").read_text())["record"] == "3,too,many"


def test_features_are_scored_without_a_shingle_size(tmp_path):
    records = [{"label": n // 2, "set": {f"{n // 2}": 9, f"own{n}": 0.1}} for n in range(6)]
    options = ["--features-field", "set", "--label-field", "label", "--report", tmp_path / "r"]
    done = stream_dedup("tune", write(tmp_path / "in.jsonl", records), *options)
    assert "Best F1: --threshold 0.95 (precision 100.0%, recall 100.0%" in done.stdout
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("records", "options", "status", "message"),
    [
        ([], [], 1, "no record has any words"),
        ([{"text": "a", "Tag": 1}], ["--label-field", "tag"], 1, "did you mean 'Tag'?"),
        ([{"text": "a", "tag": []}], ["--label-field", "tag"], 1, "in.jsonl:1: --label-field"),
        ([{"text": "a"}], ["--report", "in.jsonl"], 2, "is also the input"),
    ],
)
def test_a_failure_is_named_and_leaves_no_file(tmp_path, records, options, status, message):
    write(tmp_path / "in.jsonl", records)
    done = stream_dedup("tune", "in.jsonl", "--report", "r", *options, status=status, cwd=tmp_path)
    assert message in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.jsonl"]


def test_a_broker_in_a_shared_config_does_not_stop_a_report_on_files(tmp_path):
    (tmp_path / "all.toml").write_text('broker = "127.0.0.1:1"\ntopic = "news"')
    (tmp_path / "a.jsonl").write_text('{"text": "owl"}')
    arguments = ["tune", str(tmp_path / "a.jsonl"), "--report", str(tmp_path / "report.html")]
    shared = CliRunner().invoke(cli, [*arguments, "--config", str(tmp_path / "all.toml")])
    assert "drops 0 of 1 record" in shared.stdout
    typed = CliRunner().invoke(cli, [*arguments, "--broker", "127.0.0.1:1"])
    assert "--broker needs --topic" in typed.stderr
