"""With --rank-field, a better copy replaces its original."""

import csv
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_dedup import Deduplicator
from tests.files.running import invoke, jsonl, run, story

RANKED = ("--rank-field", "trust")
COPIES = [
    {"id": id, "text": story(1), "trust": trust}
    for id, trust in [("blog", None), ("wire", 2), ("paper", 1)]
]


def brief(verdict):
    return verdict["status"], verdict["duplicate_of"] or verdict.get("replaces")


EXPECTED = [("original", None), ("original", "blog"), ("duplicate", "wire")]


def test_json_has_the_member_and_the_summary_counts_it(tmp_path):
    result = run(tmp_path, jsonl(COPIES), *RANKED)
    assert [brief(record["dedup"]) for record in result.records] == EXPECTED
    assert "1 record kept in place of a copy with a lower rank" in result.stderr
    assert run(tmp_path, jsonl(COPIES), *RANKED, "--mode", "filter").records == COPIES[:2]


@pytest.mark.parametrize("lowest", ["", "NULL", "NA", "\\N", " -1e3 "])
def test_a_table_has_the_column_only_with_the_option(tmp_path, lowest):
    table = f"id,text,trust\nblog,a red fox,{lowest}\nwire,a red fox,10\npaper,a red fox,9.5\n"
    result = run(tmp_path, table.encode(), *RANKED, name="in.csv")
    rows = csv.DictReader(io.StringIO(result.output.decode()))
    assert [row["dedup_replaces"] for row in rows] == ["", "blog", ""]
    assert b"replaces" not in run(tmp_path, table.encode(), name="in.csv").output


def test_parquet_has_the_member(tmp_path):
    pq.write_table(pa.Table.from_pylist(COPIES), tmp_path / "in.parquet")
    run(tmp_path, None, *RANKED, name="in.parquet", output="out.parquet")
    tagged = pq.read_table(tmp_path / "out.parquet")["dedup"].to_pylist()
    assert list(map(brief, tagged)) == EXPECTED


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet"])
def test_a_feed_makes_the_replaced_id_a_duplicate(tmp_path, suffix):
    again = {**COPIES[1], "trust": 3}
    result = run(tmp_path, jsonl([*COPIES, again]), *RANKED, "--mode=feed", output=f"o.{suffix}")
    if suffix == "parquet":
        events = pq.read_table(tmp_path / "o.parquet").to_pylist()
    elif suffix == "csv":
        events = list(csv.DictReader(io.StringIO(result.output.decode())))
    else:
        events = result.records
    assert [(event["id"], event["duplicate_of"] or None) for event in events] == [
        *[("blog", None), ("wire", None), ("blog", "wire"), ("paper", "wire"), ("wire", None)]
    ]
    assert result.stderr.startswith("4 records: 3 originals, 1 duplicate")


@pytest.mark.parametrize("rank", ["high", "1,5", "inf", "1e999", True, [1], 10**400], ids=ascii)
def test_any_other_rank_is_a_bad_record(tmp_path, rank):
    result = run(tmp_path, jsonl([COPIES[0], {"text": "owl", "trust": rank}]), *RANKED)
    assert result.status == 1
    assert "in.jsonl:2: field 'trust' is " in result.stderr and "a rank must be" in result.stderr


def test_a_misspelled_field_is_named(tmp_path):
    assert "did you mean 'trust'?" in run(tmp_path, jsonl(COPIES), "--rank-field=Trust").stderr


def test_a_state_remembers_the_field_until_it_is_switched_off(tmp_path):
    def judged(trust, *options):
        record = {"id": trust, "text": story(1), "trust": trust}
        result = run(
            tmp_path, jsonl([record]), "--state", tmp_path / "s", *options, output=f"{trust}"
        )
        return brief(result.records[0]["dedup"])

    judged(1, *RANKED)
    Deduplicator(state=tmp_path / "s").close()
    assert judged(2) == ("original", "1")
    assert judged(3, "--read-only") == ("duplicate", "2")
    assert judged(4, "--rank-field", "none") == judged(5) == ("duplicate", "2")


def test_a_read_only_feed_changes_no_other_id(tmp_path):
    run(tmp_path, jsonl(COPIES[:1]), "--state", tmp_path / "s")
    options = "--state", tmp_path / "s", "--read-only", "--mode=feed", *RANKED
    assert list(map(brief, run(tmp_path, jsonl(COPIES[1:2]), *options).records)) == EXPECTED[1:2]


def test_tune_counts_the_copies_whichever_of_them_stays(tmp_path):
    (source := tmp_path / "in.jsonl").write_bytes(jsonl(COPIES))
    result = invoke("tune", source, "--report", tmp_path / "report.html", *RANKED)
    assert "drops 2 of 3 records" in result.stdout
