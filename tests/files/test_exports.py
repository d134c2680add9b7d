"""Files as warehouses, databases and data libraries export them."""

import datetime
import io
import json

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from stream_dedup.files.blocks import zstd
from tests.files.running import finish, invoke, json_lines, jsonl, run, story
from tests.files.test_crawls import FIRST
from tests.files.test_folders import A, B, contents, make
from tests.files.test_parquet import OUTCOMES, TABLE, parquet, read
from tests.files.test_tables import ROWS, cells, table

COPY = ["original", "duplicate of a"]


@pytest.fixture(params=[7, 2**20], ids=["small blocks", "one block"])
def _any_blocks(request, monkeypatch):
    monkeypatch.setattr("stream_dedup.files.sources.BLOCK_BYTES", request.param)


def feed(folder, *options):
    return run(folder, None, "--mode=feed", *options, name="in")


def test_linked_folders_are_read_once(tmp_path):
    make(
        tmp_path,
        {"in/z/0.jsonl": A, "other/1.jsonl": B, "in/_temporary/2.jsonl": A, "in/_SUCCESS": b""},
    )
    links = {"in/a": "in/z", "in/b": "other", "in/c": "other", "in/up": "", "other/back": "in"}
    for name, target in links.items():
        (tmp_path / name).symlink_to(tmp_path / target)
    result = feed(tmp_path)
    assert [event["id"] for event in result.records] == ["b", "a"]


@pytest.mark.parametrize(
    ("names", "taken"),
    [
        (["dataset_train.json", "dataset_info.json"], [0]),
        (["README.md", "_posts/a.md", "b.txt"], [0, 1, 2]),
        (["a.md", "b.md", "package.json"], [0, 1]),
        (["0.jsonl", "DATASHEET.md", "USAGE.md"], [0]),
        (["a.txt", "README.md"], [0]),
    ],
)
def test_which_files_are_data(tmp_path, names, taken):
    make(tmp_path / "in", dict.fromkeys(names, b'{"text": "owl"}'))
    ids = [event["id"].removesuffix(":1") for event in feed(tmp_path).records]
    assert ids == [f"{tmp_path}/in/{names[at]}" for at in taken]


@pytest.mark.parametrize(
    ("marker", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/a", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name(tmp_path, marker, kind):
    make(tmp_path / "t", {marker: b"{}", "data/day=1/0.parquet": parquet(TABLE)})
    for path in "", "t", "t/data/day=1", "t/data/day=1/0.parquet":
        result = invoke("run", tmp_path / path, "--mode=feed", "--output=/dev/null")
        assert (result.exit_code, f"{kind} table" in result.stderr) == (1, True)


SHARD_OF_A = {
    "jsonl": A,
    "json": b"[\n" + A + b"]",
    "csv": f"id,text\r\na,{story('a')}\r\n".encode(),
    "parquet": parquet({"id": ["a"], "text": [story("a")]}),
}
READ_BACK = {
    "csv": lambda content: [
        dict(zip(cells(content)[0], row, strict=True)) for row in cells(content)[1:]
    ],
    "parquet": lambda content: read(content).to_pylist(),
}


@pytest.mark.parametrize("mode", ["tag", "filter"])
@pytest.mark.parametrize("format", SHARD_OF_A)
def test_partition_values_are_fields_and_stay_in_one_output(tmp_path, format, mode):
    shard = SHARD_OF_A[format]
    files = {f"site=a%2Cb/0.{format}": shard, f"site=c/0.{format}": shard}
    make(tmp_path / "in", files)
    options = "--scope-field=site", f"--mode={mode}"
    for output, load in ("out", READ_BACK.get(format, json_lines)), ("out.jsonl", json_lines):
        written = run(tmp_path, None, *options, name="in", output=output).output
        assert [(row["id"], row["site"]) for row in load(written)] == [("a", "a,b"), ("a", "c")]
    named = [tmp_path / "in" / name for name in files]
    assert "2 originals" in invoke("run", *named, *options, "--output=/dev/null").stderr
    invoke("run", tmp_path / "in", *options, f"--output={tmp_path}/mirror/")
    assert [b"site" in each for each in contents(tmp_path / "mirror").values()] == [False, False]


def test_a_shard_outside_the_partitions_has_no_value(tmp_path):
    make(tmp_path / "in", dict.fromkeys(["0.parquet", "n=1/0.parquet"], SHARD_OF_A["parquet"]))
    assert read(run(tmp_path, None, name="in").output)["n"].to_pylist() == [None, "1"]


def test_a_records_own_field_beats_its_partition(tmp_path):
    make(tmp_path / "in", {"n=1/0.jsonl": b'{"text":"owl","n":2}\n{}\n'})
    output = run(tmp_path, None, "--mode=filter", name="in").output
    assert output == b'{"text":"owl","n":2}\n{"n":"1"}\n'


@pytest.mark.usefixtures("_any_blocks")
@pytest.mark.parametrize(
    ("content", "texts"),
    [
        (
            b'id,text\na,"A 5\\" nail,\nC:\\\\"\nb,"\\"Hi\\", she said"\n',
            ['A 5" nail,\nC:\\', '"Hi", she said'],
        ),
        (b'id\ttext\na\t"A 5\\" nail\nbent"\nb\towl\n', ['A 5" nail\nbent', "owl"]),
        (
            b'id\ttext\na\t"Open\\nand\\tC:\\\\new\nb\t\\N\nc\tx\\\ny\n',
            ['"Open\nand\tC:\\new', "\\N", "x\ny"],
        ),
    ],
    ids=["Spark", "Spark with tabs", "PostgreSQL and MySQL"],
)
def test_backslash_quoting(tmp_path, content, texts):
    tagged = run(tmp_path, content, "--quoting=backslash", name="in.csv").output
    for each in content, tagged:
        result = run(tmp_path, each, "--quoting=backslash", name="in.csv", output="o.jsonl")
        assert [record["text"] for record in result.records] == texts


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (b'text,n\n"A 5\\" nail",1\nowl,2\n', 'A 5" nail'),
        (b'text,n\n"5\\", wide",\n', '5", wide'),
        (b"text,n\nC:\\new,1\n", "C:\\new"),
        (b"text\tn\n\\times \\alpha\t1\n", "\\times \\alpha"),
        (b'text,n\n"C:\\",1\n', "C:\\"),
        (b'text,n\n"C:\\",1\nx,"\nb"\n', "C:\\"),
        (table([["text", "n"], ['{"a": "b\\"c\\n"}', 1]], "\t"), '{"a": "b\\"c\\n"}'),
    ],
)
def test_a_backslash_is_text_unless_the_row_is_no_csv_so(tmp_path, content, text):
    result = run(tmp_path, content, name="in.csv", output="o.jsonl")
    assert (result.records[0]["text"], "Warning" in result.stderr) == (text, False)


@pytest.mark.parametrize("row", [b"two\\nlines\t\\N", b"C:\\new\t1"])
def test_what_may_be_a_databases_escape_stops_a_tsv(tmp_path, row):
    result = run(tmp_path, b"text\tn\n%b\n" % row, name="in.tsv")
    assert (result.status, result.output) == (1, None)
    assert "in.tsv:2: a backslash may be an escape" in result.stderr
    assert run(tmp_path, None, "--quoting=none", name="in.tsv").status == 0


def test_an_escaped_quote_far_into_a_file_does_not_cut_the_text(tmp_path):
    content = b"text,n\n" + b"x" * 70_000 + b',1\n"\\"Hi\\", she said",\n'
    result = run(tmp_path, content, name="in.csv", output="o.jsonl")
    assert result.records[1]["text"] == '"Hi", she said'


def test_null_marks_padding_and_letter_case(tmp_path):
    content = b"ID,Site,TEXT\na,7,owl\nb,7.0 ,owl\nid,site,text\nc,NA,NA\nd,NA,NULL\n"
    result = run(tmp_path, content, "--scope-field=site", name="in.csv", output="o.jsonl")
    assert result.outcomes == [*COPY, "empty", "empty"]
    assert [record["TEXT"] for record in result.records] == ["owl", "owl", "NA", "NULL"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("separator", "~^] .§")
def test_any_declared_separator(tmp_path, separator, encoding):
    content = f"sep={separator}\r\n{table(ROWS, separator).decode()}".encode(encoding)
    output = run(tmp_path, run(tmp_path, content, name="in").output, name="in").output
    text = output.decode("cp1252" if encoding == "cp1252" else "utf-8-sig")
    rows = cells(text.partition("\n")[2].encode(), separator)
    assert [row[:3] for row in rows] == ROWS
    assert rows[3][3:6] == ["duplicate", "a", "1.0"]


@pytest.mark.usefixtures("_any_blocks")
def test_records_at_a_path(tmp_path):
    items = [{"id": "a", "text": 'owl ]" \\', "items": []}, {"id": "b", "text": "owl"}]
    page = {"note": '"items": [', "items": [1], "data": {"n": [[]], "items": items}, "more": [2]}
    content = json.dumps(page, indent=1).encode() + jsonl([{"data": {"items": [{"text": "elk"}]}}])
    result = run(tmp_path, content, "--records=data.items", "--mode=feed", name="in.json")
    assert result.outcomes == [*COPY, "original"]
    assert result.records[2]["id"].endswith(f"in.json:{content.count(10)}")
    assert "no list at --records 'data'" in run(tmp_path, content, "--records=data").stderr
    assert "truncated" in run(tmp_path, content[:-3], "--records=data.items").stderr


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b'<?xml version="1.0"?>\n<rss version="2.0">', "RSS"),
        (b"<feed xmlns=''>", "Atom"),
        (b"From: a\n", "email"),
    ],
)
def test_feeds_and_mail_are_refused_by_name(tmp_path, content, name):
    result = run(tmp_path, content, name="in")
    assert (result.status, name in result.stderr.replace(str(tmp_path), "")) == (1, True)


def test_a_parquet_page_with_a_wrong_checksum_stops_the_run(tmp_path):
    content = parquet({"text": ["a red fox"]}, compression="none", write_page_checksum=True)
    assert "damaged" in run(tmp_path, content.replace(b"red", b"rod")).stderr


def test_sparks_stored_schema_gets_the_verdict(tmp_path):
    key = b"org.apache.spark.sql.parquet.row.metadata"
    text = {"name": "text", "type": "string", "nullable": True, "metadata": {"comment": "kept"}}
    stored = {key: json.dumps({"type": "struct", "fields": [text]}), "parquet.avro.schema": "{}"}
    output = run(tmp_path, parquet(pa.table({"text": ["owl"]}, metadata=stored))).output
    metadata = pq.read_metadata(io.BytesIO(output)).metadata
    first, verdict = json.loads(metadata[key])["fields"]
    assert (first, verdict["name"], b"parquet.avro.schema" in metadata) == (text, "dedup", False)
    members = [member.name for member in read(output).schema.field("dedup").type]
    assert [member["name"] for member in verdict["type"]["fields"]] == members


def test_one_int96_column_does_not_change_the_other_timestamps(tmp_path):
    # pyarrow cannot mix the two kinds, so the footer is edited to make an INT64 column a timestamp.
    moment = datetime.datetime(2025, 3, 1)
    columns = {"text": ["owl"], "old": [moment], "new": [1_740_787_200_000]}
    content = parquet(columns, use_deprecated_int96_timestamps=True, store_schema=False)
    length = int.from_bytes(content[-8:-4], "little") + 2
    content = content[:-8].replace(b"\x18\x03new\x00", b"\x18\x03new\x25\x12\x00")
    output = run(tmp_path, content + length.to_bytes(4, "little") + b"PAR1").output
    assert pq.read_metadata(io.BytesIO(output)).schema.column(2).physical_type == "INT64"
    assert read(output)["new"].type == pa.timestamp("ms", "UTC")
    assert read(output)["old"].to_pylist() == [moment]


@pytest.mark.parametrize("mode", ["tag", "filter"])
def test_shards_may_differ_in_how_they_store_a_column(tmp_path, mode):
    required = pa.schema([pa.field("text", pa.string(), False), ("n", pa.null())])
    shards = [
        pa.table({"text": ["owl"], "n": [None]}, required),
        {"n": pa.array([1], pa.int32()), "text": pa.array([None], pa.large_string())},
        {"text": pa.array(["fox"]).dictionary_encode(), "n": [2**40]},
    ]
    make(tmp_path / "in", {f"{at}.parquet": parquet(shard) for at, shard in enumerate(shards)})
    written = read(run(tmp_path, None, f"--mode={mode}", name="in").output).select(["text", "n"])
    assert written.to_pydict() == {"text": ["owl", None, "fox"], "n": [None, 1, 2**40]}


def test_a_scope_is_the_same_in_shards_of_different_types(tmp_path):
    shards = {
        f"{at}.parquet": parquet({"id": ["a"], "text": ["owl"], "s": [s]})
        for at, s in enumerate([7, 7.0, "7 ", "７"])
    }
    make(tmp_path / "in", shards)
    assert feed(tmp_path, "--scope-field=s").outcomes == [*COPY, COPY[1], COPY[1]]


def test_feather_and_arrow_streams_are_written_as_parquet(tmp_path):
    make(tmp_path / "in", {"state.json": b"{}", f"cache-{'0' * 16}.arrow": b""})
    feather.write_feather(TABLE, tmp_path / "in/0.feather", chunksize=3)
    assert feed(tmp_path).outcomes == OUTCOMES
    invoke("run", tmp_path / "in", "--mode=filter", f"--output={tmp_path}/o/")
    assert pq.read_table(tmp_path / "o/0.parquet")["id"].to_pylist() == [1, 2, 4]
    with pa.ipc.new_stream(stream := io.BytesIO(), TABLE.schema) as writer:
        writer.write_table(TABLE)
    assert finish("run", "--mode=feed", stdin_bytes=stream.getvalue()).outcomes == OUTCOMES
    assert "Arrow file is truncated" in run(tmp_path, stream.getvalue()[:-99]).stderr


def test_arrow_as_polars_writes_it(tmp_path):
    nested = {"chat": [[{"content": "owl " * 9}]] * 2, "bytes": [b"\xff", None]}
    frame = pl.DataFrame({"id": ["a", "b"], **nested}).with_columns(
        kind=pl.col("id").cast(pl.Categorical), pair=pl.concat_arr("id", "id")
    )
    frame.write_ipc(tmp_path / "in", compression="zstd")
    output = run(tmp_path, None, "--text-field=chat.content", "--mode=filter", name="in").output
    assert read(output).to_pylist() == frame[:1].to_dicts()


def test_a_folder_of_mailboxes_is_refused_by_name(tmp_path):
    make(tmp_path / "in", {"inbox.mbox": b"From a"})
    assert "(found inbox.mbox); convert" in feed(tmp_path).stderr


def test_a_warc_zst_frame_has_its_size_and_a_checksum(tmp_path):
    output = run(tmp_path, FIRST, "--mode=filter", output="o.warc.zst").output
    assert zstd.get_frame_info(output).decompressed_size == len(FIRST)
    assert output[4] & 0b100  # the checksum's flag
