from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_dedup import Sketcher
from stream_dedup.dedup.batch import UNDATED
from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser
from stream_dedup.records.times import parse_time

MARCH = 1_740_787_200_000


def parse(*values, **options):
    return Parser(Options(**options)).parse(values, lambda position: f"#{position}")


@pytest.mark.parametrize(
    "spelling", ["7", "9007199254740993", "9" * 5000, "17.0", "17.50", "1e999"], ids=len
)
def test_a_numeric_id_keeps_its_spelling(spelling):
    assert parse(b'{"id": %b}' % spelling.encode()).ids == [spelling]


def test_a_missing_id_gets_the_default():
    assert parse(b"{}", b"?", b'{"id": null}', b'{"id": ""}', b'{"id": 0}').ids == [
        *["#0", "#2", "#3", "0"]
    ]


@pytest.mark.parametrize(
    ("value", "document"),
    [
        (b'{"a": {"b": "owl"}}', "owl"),
        (b'{"a.b": "owl"}', "owl"),
        (b'{"a": {"b": 1}, "a": {"b": "last"}}', "last"),
        (b'{"a": {"b": "cut \\ud83d"}}', "cut \ud83d"),
        (b'{"a": {"b": "owl"}, "score": NaN}', "owl"),
        (b'{"a": null}', None),
    ],
)
def test_text(value, document):
    assert list(parse(value, text_field=("a.b",)).documents) == [document]


CHAT = b"""{"lines": ["a", null, ["b", "c"]], "none": [], "keyed": {"0": "zero"},
    "messages": [{"content": "Hi"}, {"role": "tool"}, {"content": ["Good", "day"]}]}"""


@pytest.mark.parametrize(
    ("path", "document"),
    [
        ("lines", "a\nb\nc"),
        ("lines.2.1", "c"),
        ("none", ""),
        ("keyed.0", "zero"),
        ("messages.content", "Hi\nGood\nday"),
        ("messages.0.content", "Hi"),
        ("messages.-1.content", "Good\nday"),
        ("messages.3.content", None),
        ("messages.absent", None),
    ],
)
def test_lists_as_text(path, document):
    assert list(parse(CHAT, text_field=(path,)).documents) == [document]


def test_a_list_of_html_is_one_page():
    listed, joined = b'{"h": ["<p>red", "<b>fox</b>"]}', b'{"h": "<p>red <b>fox</b>"}'
    first, second = parse(listed, joined, html_field="h").documents
    assert Sketcher().exact_similarity(first, second) == 1


@pytest.mark.parametrize(
    ("value", "options", "cause"),
    [
        (b"", {}, "not JSON: expecting value at character 1"),
        (b'{"text": "a"} x', {}, "not JSON: extra data at character 15"),
        (b'"owl"', {}, "the record is a string, not a JSON object"),
        (b'{"text": ["a", 1]}', {}, "field 'text' is an array with a number in it"),
        (b'{"text": [{"a": "b"}]}', {}, "not of strings; name a member: 'text.a'"),
        (b'{"a": ["b"]}', {"text_field": ("a.b",)}, "field 'a' is a string, not an object"),
        (b'{"text": NaN}', {}, "field 'text' is NaN"),
        (b'{"id": true}', {}, "field 'id' is true"),
        (b'{"id": NaN}', {}, "field 'id' is not finite"),
        (b'{"id": "\\ud83d"}', {}, "half of a surrogate pair"),
        (b'{"id": "%b"}' % (b"a" * 16_001), {}, "longer than 16,000 characters"),
        (b'{"a": 1}', {"text_field": ("a.b",)}, "field 'a' is a number, not an object"),
        (b'{"Site": "x"}', {"scope_field": "site"}, "'site' is missing; did you mean 'Site'?"),
        (b"{}", {"time_field": "at"}, "the time field 'at' is missing"),
        (b'{"at": "soon"}', {"time_field": "at"}, "field 'at' is 'soon', not a time"),
        (b'{"f": [1]}', {"features_field": "f"}, "not an object of weights"),
        *[
            (b'{"f": {"k": %b}}' % weight, {"features_field": "f"}, "the weight of 'k'")
            for weight in [b"-1", b"NaN", b"Infinity", b"1e999", b'"1"', b"true", b"null"]
        ],
        (b"\0\0\0\0\x07\x06owl", {}, "Avro or Protobuf"),
        (b'\0\0\0\0\x07{"text": "owl"}', {}, "JSON behind a schema registry's"),
        (b"\n\x03owl\x10\x96\x01", {}, "Protobuf"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_cause(value, options, cause):
    ((position, given_cause),) = parse(value, **options).rejected
    assert position == 0
    assert cause in given_cause


VALUES = st.one_of(
    st.binary(max_size=8),
    st.builds(
        lambda *members: b'{"id":%b,"text":%b,"at":%b}' % members,
        *[st.sampled_from([b'"a"', b'"\\ud83d"', b"1", b"1.50", b"null", b"NaN", b"[]"])] * 3,
    ),
)


@given(st.lists(VALUES, max_size=6), st.sampled_from([None, "at"]))
def test_a_record_is_read_the_same_whatever_shares_its_batch(values, time_field):
    def readings(batch):
        parsed = Parser(Options(time_field=time_field)).parse(batch, lambda _: "none")
        good = zip(parsed.positions, zip(parsed.ids, parsed.documents, strict=True), strict=True)
        return [reading for _, reading in sorted([*good, *parsed.rejected])]

    assert readings(values) == [readings([value])[0] for value in values]


@pytest.mark.parametrize(("value_format", "value"), [("text", b"owl"), ("html", b"<p>owl")])
def test_whole_values_with_kafka_fields(value_format, value):
    options = Options(id_field="kafka:key", scope_field="kafka:key", time_field="kafka:timestamp")
    parsed = Parser(options, value_format).parse(
        [value, value, b"\xff", value], str, [None, b"k", b"k", b"\xff"], [1, 2, 3, 4]
    )
    assert (parsed.positions, parsed.times) == ([1, 3], [2, 4])
    assert parsed.ids == parsed.scopes == ["k", "\\xff"]
    assert [getattr(each, "text", each) for each in parsed.documents] == ["owl", "owl"]


def test_an_empty_kafka_key_is_a_missing_one():
    parsed = Parser(Options(id_field="kafka:key")).parse([b"{}"] * 2, str, [b"", None])
    assert parsed.ids == ["0", "1"]


@pytest.mark.parametrize("text_field", [("text",), ("title", "text")])
def test_a_deletion_needs_neither_scope_nor_time(text_field):
    values = b'{"id": 1}', b'{"id": 2, "text": "owl", "at": 1}', b'{"id": 3, "text": "owl", "s": 1}'
    parsed = parse(*values, upsert=True, scope_field="s", time_field="at", text_field=text_field)
    assert (parsed.ids, parsed.scopes, parsed.times) == (["1"], [""], [UNDATED])
    assert [cause.split()[1] for _, cause in parsed.rejected] == ["scope", "time"]


def test_a_whole_value_has_no_fields():
    with pytest.raises(SettingsError, match="no field 'site'"):
        Parser(Options(scope_field="site"), "text")


@pytest.mark.parametrize(
    "value",
    [
        *["2025-03-01", "2025-03-01t00:00:00z", "2025-03-01 01:00:00.000000123+01:00"],
        *["2025-03-01 00:00:00 UTC", "Fri, 28 Feb 2025 19:00:00 -0500", "20250301000000"],
        *["2025/03/01 00:00", "1 Mar 2025", "March 1, 2025", "Sat Mar 01 02:00:00 +0200 2025"],
        *["20250301", " 1740787200.0", MARCH / 1000, MARCH, MARCH * 1000, str(MARCH * 10**6)],
        *[20250301, 20250301.0, "20250301.0", 202503010000, 20250301000000, "1.7407872e9"],
        *["Sat, 01 Mar 2025 09:00:00 +09:00", "1 Mar 2025 09:00 +09", "1 Mar 2025 9:00 UTC+9"],
        *["Sat Mar 01 2025 09:00:00 GMT+0900 (Japan Standard Time)", "28-FEB-2025 19:00:00.00 EST"],
        *["01/Mar/2025:05:30:00 +0530", "Sat Mar  1 01:00:00 2025 +0100", "20250301T0100+01"],
        *["2025-03-01 00:00:00 +0000 UTC", "2025-03-01T09:00+09:00[Asia/Tokyo]", "2025-W09-6"],
        *["Sat, 1 Mar 2025 01:00:00 +0100 (GMT+01:00)", "Sat, 1 Mar 2025 03:00:00 +0300 (+03)"],
        *["1 Mar 2025 01.05.00 +0105", "1 Mar 2025 1:5:0 +0105", "2025-03-01T00:19:32+00:19:32"],
        *[
            "2025-03-01 09:00:00 +0900 JST",
            *["2025-03-01 09:00 JST", "1 Mar 2025 02:00 CEST", "Sat Mar 1 10:30:00 ACDT 2025"],
            "2025-3-1",
            "01MAR2025:00:00:00",
            "Saturday, 1 March 2025",
            date(2025, 3, 1),
        ],
    ],
)
def test_time(value):
    assert parse_time(value) == MARCH


@pytest.mark.parametrize(
    "value",
    [
        *["01/02/2025", "1 Mar 25 00:00 +0100", "1 Mar 2025 1:00 PM", "1 Mar 2025 01:00 IST"],
        *["2025-03-01T12.5", "2025-03-01T12:30.5", "2025-03-01-12:00", "2025-03-01 09:00+0900 UTC"],
        *["1 Mar 2025 12:00 +0900 7", "1 Mar 2025 12:00 EST+01", "1 Marx 2025", 20251301],
        *["1 Mar 2025 12:00 GMT (+03)", "1 Mar 2025 12:00 (+03)", "1 Mar 2025 12.30"],
        *["2025-13-01", True, float("nan"), 1e300, 10**400, [1]],
    ],
    ids=lambda value: str(value)[:20],
)
def test_not_a_time(value):
    assert parse_time(value) is None


def test_fractions_and_the_zone_of_a_bare_date_count():
    assert parse_time("01-MAR-2025 00:00:01.79") == MARCH + 1790
    assert parse_time(20250301000001790) == MARCH + 1790
    assert parse_time("2025-03-01+09:00") == MARCH - 9 * 3_600_000


def test_a_rank_may_be_in_a_header_or_in_a_changed_row():
    parser = Parser(Options(rank_field="kafka:header.trust"))
    headers = [[("trust", b"2.5")], [], [("trust", b"high")]]
    parsed = parser.parse([b'{"text": "owl"}'] * 3, str, headers=headers)
    assert parser.reads_headers and parsed.ranks == [2.5, None] and len(parsed.rejected) == 1

    events = b'{"op": "c", "after": {"id": 1, "trust": 7}}', b'{"op": "d", "before": {"id": 1}}'
    assert parse(*events, debezium=True, rank_field="trust").ranks == [7, None]
