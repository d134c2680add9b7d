import csv
import io

import pytest

from tests.files.running import json_lines, run, story

TEXT = f'Café; "quoted", with\ta tab\r\nand a second line {story(1)}'
ROWS = [["id", "text", "n"], ["a", TEXT, "1"], ["b", story(2), ""], ["c", TEXT, "3"]]
EXPECTED = ["original", "original", "duplicate of a"]


def table(rows, separator=",", **dialect):
    content = io.StringIO()
    csv.writer(content, delimiter=separator, **dialect).writerows(rows)
    return content.getvalue().encode()


def cells(content, separator=","):
    return list(csv.reader(io.StringIO(content.decode(), newline=""), delimiter=separator))


@pytest.mark.parametrize("name", ["in.csv", "no-suffix"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_the_verdict_goes_in_added_columns(tmp_path, separator, name):
    rows = cells(run(tmp_path, table(ROWS, separator), name=name).output, separator)
    assert [row[:3] for row in rows] == ROWS
    assert rows[0][3:] == [
        "dedup_status",
        "dedup_duplicate_of",
        "dedup_similarity",
        "dedup_cluster",
        "dedup_similar_to",
        "dedup_difference",
    ]
    assert rows[1][3:6] == ["original", "", ""]
    assert rows[3][3:] == ["duplicate", "a", "1.0", rows[1][6], "", ""]


@pytest.mark.parametrize(
    "content",
    [
        table(ROWS, quoting=csv.QUOTE_ALL),
        table(ROWS, "\t").decode().encode("utf-16"),
        table(ROWS).decode().encode("cp1252"),
        b"sep=;\r\n" + table(ROWS, ";"),
        b"Export of March, page 1\n\n" + table(ROWS),
        table([ROWS[0], ROWS[1], ["", "", ""], [], ROWS[0], ROWS[2][:2], [*ROWS[3], ""]]),
        table([[" id", "text ", "two\nlines"], *ROWS[1:]]),
        table(ROWS).rstrip(),
    ],
    ids=["quoted", "UTF-16", "cp1252", "sep", "title", "untidy rows", "untidy header", "no end"],
)
def test_as_spreadsheets_save_it(tmp_path, monkeypatch, content):
    monkeypatch.setattr("stream_dedup.files.sources.BLOCK_BYTES", 11)
    assert run(tmp_path, content, "--mode=feed", name="in.csv").outcomes == EXPECTED


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("id,text,source\n1,owl,web", "id,source,text"),
        ("id,text,source\n1,owl,web", "Text,ID,source"),
        ("id,text,source\n1,owl,web", "id,title,text"),
        ("id,text,source\n1,owl,web", "lang,source,text"),
        ("id,text,source\n1,owl,web", "source,text,id"),
        ("Text,,\n,,", "day,source,text"),
    ],
)
def test_a_second_header_that_moves_a_field_is_refused(tmp_path, first, second):
    content = f"{first}\n{second}\n2,web,fox\n2,web,elk\n".encode()
    result = run(tmp_path, content, "--mode=filter", "--rejects", tmp_path / "bad", name="in.csv")
    assert (result.status, result.output) == (1, None)
    assert "in.csv:3: this row looks like a header" in result.stderr


@pytest.mark.parametrize(
    ("content", "count"),
    [
        (b"kind,text\ntext,owl\ntext,text\nkind,fox\n", 3),
        (b"text;\nowl;\nCall, text, or write;\nAn elk, he said;\nA fox, he said;\n", 4),
        (b"id,text,created_at\nID,Text,Created at\n1,owl,\n", 2),
        (b"id,text,,\n1,owl,,\nid,text\n2,fox\nid,text,,,\n", 2),
        (b"Text,,\nowl,,\nText\nText,,\n", 2),
        (b"id,%-255b\n1,owl\nid,%-255b\n2,fox\n" % (b"text", b"text"), 2),
    ],
    ids=["as values", "among words", "labels", "other padding", "one name", "fixed width"],
)
def test_rows_may_hold_the_names_of_columns(tmp_path, content, count):
    assert run(tmp_path, content, "--mode=feed", name="in.csv").outcomes == ["original"] * count


def test_filter_keeps_the_bytes(tmp_path):
    kept = b"\xef\xbb\xbf" + table(ROWS[:3], quoting=csv.QUOTE_ALL)
    assert run(tmp_path, kept + table(ROWS[3:]), "--mode=filter", name="in.csv").output == kept
    assert run(tmp_path, b"id,text\n", "--mode=filter", name="in.csv").output == b"id,text\n"


def test_an_earlier_verdict_is_replaced(tmp_path):
    once = run(tmp_path, table(ROWS), name="in.csv").output
    assert cells(run(tmp_path, once, name="in.csv").output) == cells(once)


def test_a_short_row_is_filled_up_to_the_verdict(tmp_path):
    rows = cells(run(tmp_path, b"id,text,n\na,owl\n", name="in.csv").output)
    assert rows[1][:4] == ["a", "owl", "", "original"]


@pytest.mark.parametrize("formula", ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", '=A1&"x"\n'])
def test_no_cell_of_ours_is_a_formula(tmp_path, formula):
    content = table([["id", "text"], [formula, "owl"], ["b", "owl"]])
    assert cells(run(tmp_path, content, name="in.csv").output)[2][3] == f"'{formula}"


def test_bad_rows_are_rejected_with_their_line(tmp_path):
    content = b'id,text\na,"two\nlines"\nb,stray, comma\nc,"Hi" she said\nd,"open\ne,fox\n'
    result = run(tmp_path, content, "--mode=feed", "--rejects", tmp_path / "r", name="in.csv")
    assert [event["id"] for event in result.records] == ["a", "c"]
    ragged, unclosed = json_lines((tmp_path / "r").read_bytes())
    assert (ragged["line"], unclosed["line"]) == (4, 6)
    assert "3 cells and the header 2" in ragged["error"]
    assert unclosed["record"] == 'd,"open\ne,fox'


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (b"TEXT;Text", "more than one column is named 'text'"),
        (b"id;body", "'id', 'body'"),
        (b"kind;body\ntext;fox", "'kind', 'body'"),
        (b"text;text", "more than one column is named 'text'"),
    ],
)
def test_a_header_that_will_not_do(tmp_path, header, message):
    result = run(tmp_path, header + b"\na;owl\n", name="in.csv")
    assert (result.status, result.output) == (1, None)
    assert message in result.stderr


@pytest.mark.parametrize("block_bytes", [7, 2**19])
@pytest.mark.parametrize(
    "texts",
    [
        ['"Never closed', "owl", "fox"],
        ["owl", '"Open', 'A 5" nail', '"Hi" she said', "fox"],
        ['"', '"Hi" she said', "owl"],
    ],
)
def test_in_unquoted_tsv_a_quote_is_text(tmp_path, monkeypatch, texts, block_bytes):
    monkeypatch.setattr("stream_dedup.files.sources.BLOCK_BYTES", block_bytes)
    for row in "{n}\t{text}\n", "{n}\t{text}\tx\r\n":
        content = row.format(n="id", text="text")
        content += "".join(row.format(n=n, text=text) for n, text in enumerate(texts))
        records = run(tmp_path, content.encode(), name="in.tsv", output="out.jsonl").records
        assert [record["text"] for record in records] == texts


@pytest.mark.parametrize("text", ["two\nlines", "def f():\n\treturn 1", 'a "b"\nc', "a\tb"])
def test_in_quoted_tsv_a_cell_may_hold_anything(tmp_path, text):
    content = table([["id", "text"], ["a", text], ["b", "owl"]], "\t")
    result = run(tmp_path, content, name="in.tsv", output="out.jsonl")
    assert [record["text"] for record in result.records] == [text, "owl"]


def test_a_tsv_of_one_column_may_have_commas(tmp_path):
    result = run(tmp_path, b"text\nred, fox\n", name="in.tsv", output="out.jsonl")
    assert result.records[0]["text"] == "red, fox"


def test_where_both_readings_fit_it_stops_and_quoting_settles_it(tmp_path):
    content = b'id\ttext\na\t"owl\nb\tfox"\n'
    refused = run(tmp_path, content, name="in.tsv")
    assert (refused.status, refused.output) == (1, None)
    assert "in.tsv:2: a quote may enclose" in refused.stderr
    for quoting, count in ("none", 2), ("csv", 1):
        result = run(tmp_path, content, "--mode=feed", f"--quoting={quoting}", name="in.tsv")
        assert len(result.records) == count
    commas = content.replace(b"\t", b",")
    assert len(run(tmp_path, commas, "--mode=feed", "--quoting=none", name="in.csv").records) == 2


@pytest.mark.parametrize(
    ("header", "row", "tagged"),
    [
        (b"text,a,b", b' one; two, "x"', b' one; two, "x",,original,'),
        (b"text,a", b'"a,b", c|d,,""', b'"a,b", c|d,original,'),
        (b"text,dedup_status,a", b'"a,b",old, c', b'"a,b", c,original,'),
        (b"text\ta\tb", b'"Hi" she said\tc,d', b'"Hi" she said\tc,d\t\toriginal\t'),
    ],
)
def test_tagging_respells_no_cell(tmp_path, header, row, tagged):
    output = run(tmp_path, b"%b\n%b\n" % (header, row), name="in.csv").output
    assert output.splitlines()[1].startswith(tagged)


def test_a_guessed_encoding_changes_no_byte(tmp_path):
    content = "id,text,имя\nпервый,Паром уходит,\nb,Паром уходит,\n".encode("cp1251")
    header, _, copy = run(tmp_path, content, name="in.csv").output.decode("cp1251").splitlines()
    assert header.startswith("id,text,имя,dedup_status")
    assert copy.startswith("b,Паром уходит,,duplicate,первый,")


def test_a_feed_is_a_table_if_its_name_says_so(tmp_path):
    rows = cells(
        run(tmp_path, b"id,text\n=1,owl\nb,owl", "--mode=feed", output="o.csv", name="i").output
    )
    assert rows[0] == [
        "id",
        "status",
        "duplicate_of",
        "similarity",
        "cluster",
        "similar_to",
        "difference",
    ]
    assert [row[:3] for row in rows[1:]] == [["'=1", "original", ""], ["b", "duplicate", "'=1"]]


def test_one_column_with_bare_commas_is_told_the_option(tmp_path):
    assert "--format tsv" in run(tmp_path, b"text\nred, fox\n", name="in.csv").stderr
    result = run(tmp_path, None, "--format=tsv", name="in.csv", output="o.jsonl")
    assert result.records[0]["text"] == "red, fox"
