"""What `run` writes and says about an original that a guard has kept."""

import csv
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.files.running import jsonl, run
from tests.files.test_run import validator
from tests.look_alikes import FIRST, SECOND, assert_kept

RECORDS = [{"id": "=a", "text": FIRST}, {"id": "b", "text": SECOND}, {"id": "c", "text": FIRST}]


def test_json_has_the_members_only_there_and_fits_the_schemas(tmp_path):
    tagged = run(tmp_path, jsonl(RECORDS)).records
    feed = run(tmp_path, jsonl(RECORDS), "--mode", "feed").records
    for first, kept, copy in [each["dedup"] for each in tagged], feed:
        assert_kept(kept, "=a")
        assert not {"similar_to", "difference"} & {*first, *copy}
    for record, event in zip(tagged, feed, strict=True):
        validator("tagged-event").validate(record)
        validator("feed-event").validate(event)
    assert not validator("feed-event").is_valid(feed[0] | {"similarity": 0.9})
    assert not validator("feed-event").is_valid(feed[2] | {"similar_to": "b"})


@pytest.mark.parametrize(("mode", "prefix"), [("tag", "dedup_"), ("feed", "")])
def test_a_table_gets_two_columns_once(tmp_path, mode, prefix):
    table = "id,text\n" + "".join(f'{each["id"]},"{each["text"]}"\n' for each in RECORDS)
    tagged = run(tmp_path, table.encode(), name="in.csv", output="tagged.csv").output
    again = run(tmp_path, tagged, "--mode", mode, name="in.csv", output="out.csv").output
    assert again.count(b"similar_to") == 1
    rows = list(csv.DictReader(io.StringIO(again.decode())))
    found = [(row[f"{prefix}similar_to"], row[f"{prefix}difference"]) for row in rows]
    assert found == [("", ""), ("'=a", "numbers"), ("", "")]


def test_parquet_has_them_in_the_struct_and_in_the_feed(tmp_path):
    pq.write_table(pa.Table.from_pylist(RECORDS), tmp_path / "in.parquet")
    for mode in "tag", "feed":
        run(tmp_path, None, "--mode", mode, name="in.parquet", output=f"{mode}.parquet")
        row = pq.read_table(tmp_path / f"{mode}.parquet").to_pylist()[1]
        assert_kept(row.get("dedup", row), "=a")


def test_the_summary_counts_them_and_its_advice_is_true(tmp_path):
    kept = run(tmp_path, jsonl(RECORDS), "--mode", "filter")
    assert [each["id"] for each in kept.records] == ["=a", "b"]
    assert "(numbers: 1); --require none would drop it\n" in kept.stderr
    plain = run(tmp_path, jsonl(RECORDS), "--mode", "filter", "--require", "none")
    assert [each["id"] for each in plain.records] == ["=a"]
    assert "though similar" not in plain.stderr


def test_the_summary_does_not_advise_what_the_state_would_refuse(tmp_path):
    result = run(tmp_path, jsonl(RECORDS), "--require", "figures", "--state", tmp_path / "state")
    assert "(numbers: 1)\n" in result.stderr


def test_a_receipt_tells_facts_from_none_and_not_from_the_default(tmp_path):
    state = "--state", tmp_path / "state"
    assert run(tmp_path, jsonl(RECORDS), *state).status == 0
    assert "Already done" in run(tmp_path, None, *state, "--require", "facts").stderr
    for other in "none", "words":
        assert "another --require," in run(tmp_path, None, *state, "--require", other).stderr


def test_features_go_with_the_guards_that_no_sketch_records(tmp_path):
    records, field = jsonl([{"f": {"a": 1}}] * 2), ("--features-field", "f")
    for guard in "facts", "words":
        result = run(tmp_path, records, *field, "--require", guard)
        assert [each["dedup"]["status"] for each in result.records] == ["original", "duplicate"]
    assert "is for text" in run(tmp_path, records, *field, "--require", "figures").stderr
