import datetime
import decimal
import gzip
import io
import json
import shlex
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_dedup.files.inputs import Inputs
from stream_dedup.records.options import Options
from tests.files.running import corpus, finish, invoke, json_lines, run, story

TEXTS = [story(1), story(2), story(1), None]
ABSENT = {"similar_to": None, "difference": None}  # from JSON, where a column has null
OUTCOMES = ["original", "original", "duplicate of 1", "empty"]
TABLE = pa.table(
    {
        "id": pa.array([1, 2, 3, 4], pa.uint16()),
        "text": pa.array(TEXTS, pa.large_string()),
        "at": pa.array([1, 2, 3, None], pa.timestamp("ns", "Asia/Tokyo")),
        "price": pa.array([decimal.Decimal("1.10")] * 4, pa.decimal128(5, 2)),
        "kind": pa.array(["a", "b", "a", None]).dictionary_encode(),
        "vector": pa.array([[1.5, 2]] * 4, pa.list_(pa.float32(), 2)),
        "meta": [{"image": b"\xff", "tags": ["x"]}] * 4,
        "view": pa.array(list("abcd"), pa.string_view()),
    },
    metadata={"made by": "a test"},
)


def parquet(table, **options):
    content = io.BytesIO()
    pq.write_table(table if isinstance(table, pa.Table) else pa.table(table), content, **options)
    return content.getvalue()


def read(content):
    return pq.read_table(io.BytesIO(content))


@pytest.mark.parametrize("rows_in_a_group", [1, 3])
def test_filter_keeps_every_column_and_its_type(tmp_path, rows_in_a_group):
    content = parquet(TABLE, row_group_size=rows_in_a_group, compression="zstd")
    output = run(tmp_path, content, "--mode=filter", output="out.parquet").output
    stored = read(content)
    assert read(output).schema.equals(stored.schema, check_metadata=True)
    assert read(output).to_pandas().equals(pa.concat_tables([stored[:2], stored[3:]]).to_pandas())
    assert pq.read_metadata(io.BytesIO(output)).row_group(0).column(0).compression == "ZSTD"


def test_tag_adds_a_struct_and_replaces_an_earlier_one(tmp_path):
    once = run(tmp_path, parquet(TABLE)).output
    assert read(once).drop_columns("dedup").equals(read(parquet(TABLE)))
    first, _, copy, _ = read(once)["dedup"].to_pylist()
    assert copy == first | {"status": "duplicate", "duplicate_of": "1", "similarity": 1.0}
    assert read(run(tmp_path, once).output).equals(read(once))


def test_many_rows_get_the_verdicts_of_json_lines_on_any_number_of_cores(tmp_path, monkeypatch):
    monkeypatch.setattr("stream_dedup.files.parquet_writer._ROW_GROUP_BYTES", 2**19)
    lines = corpus(1500)
    expected = [each | {"dedup": ABSENT | each["dedup"]} for each in run(tmp_path, lines).records]
    content = parquet(pa.Table.from_pylist(json_lines(lines)), row_group_size=400)
    output = run(tmp_path, content, "--jobs=3").output
    assert read(output).to_pylist() == expected
    assert pq.read_metadata(io.BytesIO(output)).num_row_groups > 1


def test_a_feed_reads_only_the_columns_that_it_needs(tmp_path):
    content = bytearray(parquet(TABLE))
    start = pq.read_metadata(io.BytesIO(content)).row_group(0).column(2).dictionary_page_offset
    content[start : start + 20] = b"\xff" * 20
    assert run(tmp_path, content, "--mode=feed").outcomes == OUTCOMES
    assert "in.jsonl: the Parquet file is truncated or damaged" in run(tmp_path, content).stderr


@pytest.mark.parametrize(
    ("column", "options"),
    [
        (pa.array(TEXTS).dictionary_encode(), []),
        (pa.array(TEXTS, pa.binary()), []),
        ([text and text.split() for text in TEXTS], []),
        ([text and {"body": text} for text in TEXTS], ["--text-field=text.body"]),
        ([text and [{"content": text}] for text in TEXTS], ["--text-field=text.content"]),
        ([text and [{"content": text}] for text in TEXTS], ["--text-field=text.0.content"]),
        ([{"a": 1}, {"b": 2}, {"a": 1}, None], ["--features-field=text"]),
        (
            pa.array([{"a": 1}, {"b": 2}, {"a": 1}, None], pa.map_(pa.string(), pa.float32())),
            ["--features-field=text"],
        ),
    ],
    ids=[
        "dictionary",
        "binary",
        "list",
        "struct",
        "chat",
        "first turn",
        "struct of weights",
        "map",
    ],
)
def test_kinds_of_text(tmp_path, column, options):
    content = parquet({"id": [1, 2, 3, 4], "text": column})
    assert run(tmp_path, content, "--mode=feed", *options).outcomes == OUTCOMES


@pytest.mark.parametrize("kind", [pa.timestamp("ns"), pa.timestamp("ms", "+09:00"), pa.date32()])
def test_times(tmp_path, kind):
    days = pa.array([datetime.datetime(2025, 3, day) for day in (1, 2, 20)]).cast(kind)
    content = parquet({"text": ["owl"] * 3, "at": days})
    outcomes = run(tmp_path, content, "--mode=feed", "--time-field=at").outcomes
    assert outcomes == ["original", f"duplicate of {tmp_path}/in.jsonl:1", "original"]


def test_old_timestamps_keep_their_years(tmp_path):
    table = {"text": ["owl"], "until": [datetime.datetime(9999, 12, 31)]}
    output = run(tmp_path, parquet(table, use_deprecated_int96_timestamps=True)).output
    written = pq.read_table(io.BytesIO(output), coerce_int96_timestamp_unit="us")
    assert written["until"].to_pylist() == table["until"]


def test_a_batch_of_repeated_texts_is_no_larger_than_another(tmp_path):
    (tmp_path / "in").write_bytes(parquet({"text": ["owl " * 1000] * 2000}))
    sizes = [b.chunk.size for b in Inputs([str(tmp_path / "in")], Options(), warn=print).batches()]
    assert sum(sizes) > 8 * 10**6 and max(sizes) < 2**21


def test_bad_rows_are_set_aside_as_json(tmp_path):
    texts = pa.array([b"owl", b"\xff", b"a" * 2000, b"owl"]).view(pa.string())
    options = "--rejects", tmp_path / "rejects", "--max-record-size=1KB"
    output = run(tmp_path, parquet({"text": texts, "n": [1, 2, 3, 4]}), *options).output
    assert read(output)["n"].to_pylist() == [1, 4]
    rejected = json_lines((tmp_path / "rejects").read_bytes())
    assert [(row["line"], json.loads(row["record"])["n"]) for row in rejected] == [(2, 2), (3, 3)]
    assert "in.jsonl:2: field 'text' is binary data" in run(tmp_path, None).stderr


def test_the_size_limit_is_for_a_row_and_not_for_its_dictionary(tmp_path):
    content = parquet({"text": pa.array([story(n) for n in range(9)]).dictionary_encode()})
    result = run(tmp_path, content, "--mode=feed", "--max-record-size=2KB")
    assert result.outcomes == ["original"] * 9


def test_a_missing_column_is_named_with_those_there_are(tmp_path):
    message = run(tmp_path, parquet({"body": ["owl"], "n": [1]}), "--mode=feed").stderr
    assert "no field 'text' in its one record (Fields seen: 'body', 'n'." in message


def test_a_file_without_rows_keeps_its_schema(tmp_path):
    output = run(tmp_path, parquet(TABLE[:0]), "--mode=filter").output
    assert read(output).equals(read(parquet(TABLE[:0])))


def test_from_a_pipe_and_from_gzip_to_json_lines(tmp_path):
    tagged = run(tmp_path, gzip.compress(parquet(TABLE)), output="out.jsonl")
    assert tagged.outcomes == OUTCOMES
    assert (tagged.records[0]["price"], tagged.records[0]["vector"]) == ("1.10", [1.5, 2])
    assert finish("run", "--mode=feed", stdin_bytes=parquet(TABLE)).outcomes == OUTCOMES


def test_a_parquet_output_is_compressed_whole_if_its_name_says_so(tmp_path):
    packed = run(tmp_path, parquet(TABLE), output="out.parquet.gz").output
    assert gzip.decompress(packed) == run(tmp_path, None).output


def test_any_input_gives_a_parquet_feed(tmp_path):
    feed = [ABSENT | each for each in run(tmp_path, corpus(10), "--mode=feed").records]
    assert read(run(tmp_path, None, "--mode=feed", output="o.parquet").output).to_pylist() == feed


def test_shards_share_an_output_only_if_their_columns_agree(tmp_path):
    for name, ids in ("a", [1]), ("b", [2]), ("c", ["3"]):
        (tmp_path / name).write_bytes(parquet({"id": ids, "text": ["owl"]}))
    assert invoke("run", tmp_path / "a", tmp_path / "b", "--output", tmp_path / "o").exit_code == 0
    refused = invoke("run", tmp_path / "a", tmp_path / "c", "--output", tmp_path / "o")
    assert "(id: string, text: string), but the inputs before it" in refused.stderr
    assert pq.read_table(tmp_path / "o")["id"].to_pylist() == [1, 2]


def test_without_the_extra_it_says_how_to_get_it():
    setup = "import sys; sys.modules['pyarrow'] = None"
    refused = finish("run", stdin_bytes=parquet(TABLE), setup=setup)
    assert refused.status == 2
    assert f"{shlex.quote(sys.executable)} -m pip install '.[parquet]'" in refused.stderr


def test_containment_gets_a_member_and_a_column(tmp_path):
    texts = [story(1, 200), story(1, 130)]
    tagged = read(run(tmp_path, parquet({"text": texts}), "--contained=0.9").output)
    first, second = (verdict["contained"] for verdict in tagged["dedup"].to_pylist())
    assert first is None and second >= 0.9
    table = "\n".join(["text", *texts]).encode()
    for mode, column in ("tag", b",dedup_contained"), ("feed", b",contained"):
        options = "--contained=0.9", "--require=none", f"--mode={mode}"
        header, _, row = run(
            tmp_path, table, *options, name="i.csv", output="o.csv"
        ).output.splitlines()
        assert header.endswith(column) and row.endswith(f",{second}".encode())
