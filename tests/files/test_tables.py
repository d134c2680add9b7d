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
    ]
    assert rows[1][3:6] == ["original", "", ""]
    assert rows[3][3:] == ["duplicate", "a", "1.0", rows[1][6]]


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
    assert unclosed["record"] == 'd,"open\ne,fox\n'


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (b"id;Text", "did you mean 'Text'?"),
        (b"id;body", "'id', 'body'"),
        (b"kind;body\ntext;fox", "'kind', 'body'"),
        (b"text;text", "more than one column is named 'text'"),
    ],
)
def test_a_header_that_will_not_do(tmp_path, header, message):
    result = run(tmp_path, header + b"\na;owl\n", name="in.csv")
    assert (result.status, result.output) == (1, None)
    assert message in result.stderr
