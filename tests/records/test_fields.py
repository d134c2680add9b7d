"""Kafka's fields, chat parts, JSON in strings, scopes and time formats."""

import json
from datetime import date

import pytest

from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser
from stream_dedup.records.times import parse_time
from tests.pages.layouts import article

MARCH_1 = 1_740_787_200_000
HOUR = 3_600_000


def parse(*records, **options):
    return Parser(Options(**options)).parse([json.dumps(each).encode() for each in records], str)


@pytest.mark.parametrize(("value_format", "value"), [("json", b"{}"), ("text", b"owl")])
def test_a_header_and_a_field_of_the_key(value_format, value):
    options = Options(id_field="kafka:key.row.id", scope_field="kafka:header.app.site")
    parser = Parser(options, value_format)
    keys = [b'{"row": {"id": 7}}', None, b"7", b"{}"]
    headers = [[("app.site", b"old"), ("app.site", b"north")]] * 3 + [[("app.site", None)]]
    parsed = parser.parse([value] * 4, "#{}".format, keys, None, headers)
    assert parser.reads_headers
    assert (parsed.ids, parsed.scopes) == (["7", "#1"], ["north", "north"])
    assert [cause for _, cause in parsed.rejected] == [
        "the key has no 'kafka:key.row.id': the record is a number, not a JSON object",
        "the scope field 'kafka:header.app.site' is missing",
    ]


@pytest.mark.parametrize(
    ("path", "expected"),
    [("id", '{"n":7}'), ("kafka:key", '{"n":7}'), ("kafka:key.n", "7"), ("kafka:header.h", "x")],
)
def test_the_id_of_a_tombstone(path, expected):
    assert Parser(Options(id_field=path)).tombstone_id(b'{"n":7}', [("h", b"x")], "t") == expected


@pytest.mark.parametrize("path", ["messages.content", "messages.content.text"])
def test_chat_content_may_mix_strings_and_parts(path):
    parts = [{"type": "text", "text": "Hi"}, {"type": "image"}, {"text": "there"}]
    chat = {"messages": [{"content": parts}, {"content": "Hello"}, {"content": None}]}
    assert parse(chat, text_field=(path,)).documents == ["Hi\nthere\nHello"]


def test_one_question_about_two_images_is_two_texts():
    def asking(url):
        return {"text": ["What is this?", {"type": "image_url", "image_url": {"url": url}}]}

    first, other, again = parse(asking("a.png"), asking("b.png"), asking("a.png")).documents
    assert first == again != other
    assert parse({"text": [{"type": "tool_result", "content": "owl"}]}).documents == ["owl"]
    assert parse({"text": [{"type": "paragraph", "value": "owl"}]}).rejected


def test_a_path_continues_into_json_in_a_string():
    held = ['{"body": "owl", "n": 1.50}', '[{"body": "fox"}]', "", '{"body": "cut']
    parsed = parse(*({"a": each} for each in held), text_field=("a.body",), id_field="a.0")
    assert parsed.rejected == [
        (1, "field 'a.0' is an object; it must be a string or a number"),
        (3, "field 'a' is a string, not an object"),
    ]
    parsed = parse({"a": held[0]}, {"a": ""}, text_field=("a.body",), id_field="a.n")
    assert (parsed.ids, parsed.documents) == (["1.50", "1"], ["owl", None])


def test_a_whole_number_is_one_scope():
    parsed = parse({"s": 7}, {"s": 7.0}, {"s": "7"}, {"s": 7.5}, scope_field="s")
    assert parsed.scopes == ["7", "7", "7", "7.5"]


@pytest.mark.parametrize(
    ("format", "value", "expected"),
    [
        ("days", 20148, MARCH_1),
        ("days", date(2025, 3, 1), MARCH_1),
        ("days", "20,148", None),
        ("days", MARCH_1, None),
        ("spreadsheet", "45717.375", MARCH_1 + 9 * HOUR),
        ("spreadsheet", "45717,375", MARCH_1 + 9 * HOUR),
        ("seconds", 20250301, 20_250_301_000),
        ("seconds", True, None),
        ("milliseconds", "1500", 1500),
        ("%d/%m/%Y", "01/03/2025", MARCH_1),
        ("%m/%d/%y %I:%M %p", "3/1/25 1:00 PM", MARCH_1 + 13 * HOUR),
        ("%d.%m.%Y %H:%M%z", "01.03.2025 09:00+0900", MARCH_1),
        ("%Y%m", 202503.0, MARCH_1),
        ("%d/%m/%Y", "2025-03-01", None),
    ],
)
def test_time_formats(format, value, expected):
    Options(time_field="at", time_format=format)
    assert parse_time(value, format) == expected


@pytest.mark.parametrize("format", ["weeks", "%d/%m", "%Y %Q", "%Y %Y", "%Y %Z", ""])
def test_a_time_format_that_cannot_work_is_refused(format):
    with pytest.raises(SettingsError, match="--time-format"):
        Options(time_field="at", time_format=format)


def test_a_whole_page_in_a_text_field_is_read_as_a_page():
    page = article(1)
    as_text, fragment = parse({"text": page}, {"text": "<b>owl</b>"}).documents
    assert as_text == parse({"h": page}, html_field="h").documents[0]
    assert fragment == "<b>owl</b>"
    shell = {"title": "News", "text": "<html><script>load()</script>"}
    assert parse(shell, text_field=("title", "text")).documents[0].parts == ()
    assert "nested deeper" in parse({"text": "<html>" + "<div>" * 600}).rejected[0][1]
