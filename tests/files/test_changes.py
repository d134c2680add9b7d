"""Versions and change events in files."""

import json
from base64 import b64encode

import pytest

from stream_dedup import Deduplicator, Fields
from stream_dedup.records.debezium import UNAVAILABLE
from tests.dedup.streams import text
from tests.files.running import run

A, B, C = map(text, range(3))
RECIPE = "--upsert", "--id-field=after.id", "--text-field=after.body"
SHORT = "--debezium", "--text-field=body"


def lines(*records):
    return "".join(f"{json.dumps(record)}\n" for record in records).encode()


def event(op, id=None, body=None, table="products", **columns):
    row = None if op == "t" else {"id": id, "body": body, **columns}
    before, after = (row, None) if op == "d" else (None, row)
    return {"before": before, "after": after, "source": {"table": table}, "op": op}


def feed(folder, records, *options):
    result = run(folder, lines(*records), "--mode=feed", *options)
    return [(each["duplicate_of"] or each["status"], each["change"]) for each in result.records]


@pytest.mark.parametrize("option", ["--upsert", "--debezium"])
def test_filter_mode_is_refused_for_documents_that_change(tmp_path, option):
    result = run(tmp_path, lines({"id": 1, "text": A}), option, "--mode=filter")
    assert (result.status, "Use --mode tag" in result.stderr) == (2, True)


def test_rows_of_two_tables_may_have_one_key(tmp_path):
    options = "--mode=feed", *SHORT, "--state", tmp_path / "state"
    first = run(tmp_path, lines(event("c", 7, A), event("c", 7, B, "others")), *options)
    events = event("d", 7, B, "others"), event("c", 8, A), event("c", 9, B)
    later = run(tmp_path, lines(*events), *options, name="later.jsonl", output="later.out.jsonl")
    assert [each["id"] for each in first.records] == ["7", "others/7"]
    assert [each["duplicate_of"] or each["status"] for each in later.records] == [
        "empty",
        "7",
        "original",
    ]


def mongodb(op, after=None, before=None, changed=None, removed=None):
    """An update without `after` says what has changed, which never includes `_id`."""
    update = {"updatedFields": changed and json.dumps(changed), "removedFields": removed}
    return {
        "before": before and json.dumps(before),
        "after": after and json.dumps(after),
        "updateDescription": update if changed or removed else None,
        "source": {"collection": "c"},
        "op": op,
    }


@pytest.mark.parametrize(
    ("update", "verdict"),
    [
        ({"changed": {"price": 2}}, ("original", "unchanged")),
        ({"changed": {"post.body": B}}, ("original", "changed")),
        ({"changed": {"post": {"body": B}}}, ("original", "changed")),
        ({"changed": {"post.body": None}}, ("empty", "changed")),
        ({"changed": {"post": {"likes": 1}}}, ("empty", "changed")),
        ({"changed": {"price": 2}, "removed": ["post.body"]}, ("empty", "changed")),
        ({"removed": ["post"]}, ("empty", "changed")),
        ({"removed": ["po"]}, ("original", "unchanged")),
        ({}, ("original", "unchanged")),
    ],
)
def test_mongodbs_documents_are_strings_and_its_updates_may_be_partial(tmp_path, update, verdict):
    first, second = (
        {"_id": id, "post": {"body": A}, "site": "a", "at": {"$date": 1_740_000_000_000}}
        for id in ({"$oid": "1"}, {"$numberLong": "2"})
    )
    events = [mongodb("c", first), mongodb("c", second), mongodb("u", before=first, **update)]
    fields = "--id-field=_id", "--text-field=post.body", "--scope-field=site", "--time-field=at"
    found = feed(tmp_path, events, "--debezium", *fields)
    assert found == [("original", "new"), ("1", "new"), verdict]


@pytest.mark.parametrize(
    ("path", "placeholder"),
    [
        ("body", b64encode(UNAVAILABLE.encode()).decode()),
        ("body", UNAVAILABLE.encode().hex()),
        ("body", json.dumps({UNAVAILABLE: UNAVAILABLE})),
        ("body.text", json.dumps({UNAVAILABLE: UNAVAILABLE})),
        ("body.text", {UNAVAILABLE: UNAVAILABLE}),
    ],
)
def test_the_placeholder_is_no_text_in_any_of_its_forms(tmp_path, path, placeholder):
    bodies = [A, B] if path == "body" else [{"text": A}, {"text": B}]
    events = [event("c", id, body) for id, body in enumerate(bodies)]
    events += [event("u", id, placeholder) for id in (0, 1)]
    found = feed(tmp_path, events, "--debezium", f"--text-field={path}")
    assert found[2:] == [("original", "unchanged")] * 2


def test_a_recrawl_in_a_table_says_what_changed(tmp_path):
    options = "--upsert", "--state", tmp_path / "state"
    run(tmp_path, f"id,text\n1,{A}\n2,{B}\n".encode(), *options, name="a.csv", output="1.csv")
    again = f"id,text\n1,{A}\n2,{B} x\n3,{C}\n".encode()
    output = run(tmp_path, again, *options, name="b.csv", output="2.csv").output.decode()
    assert [line.split(",")[6] for line in output.splitlines()] == [
        "dedup_change",
        "unchanged",
        "changed",
        "new",
    ]


@pytest.mark.parametrize(
    ("options", "wrapped"),
    [
        (RECIPE, False),
        ([each.replace("after", "payload.after") for each in RECIPE], True),
        (SHORT, False),
        (SHORT, True),
    ],
)
def test_deletes_and_a_truncate_of_one_table(tmp_path, options, wrapped):
    events = [event("c", 1, A), event("c", 2, B), event("c", 3, C, "others"), event("d", 1, A)]
    events += [event("c", 4, A), event("t"), event("c", 5, B), event("c", 6, C)]
    if wrapped:
        events = [{"schema": {"type": "struct"}, "payload": each} for each in events]
    assert feed(tmp_path, events, *options)[3:] == [
        ("empty", "changed"),
        ("original", "new"),
        ("empty", "new"),
        ("original", "new"),
        ("others/3", "new"),
    ]


@pytest.mark.parametrize("options", [SHORT, ("--upsert", "--text-field=body")])
def test_an_unwrapped_delete_is_one_although_it_has_text(tmp_path, options):
    rows = [(1, "false"), (1, "true"), (2, "false")]
    rows = [{"id": id, "body": A, "op": "t", "__deleted": deleted} for id, deleted in rows]
    assert [status for status, _ in feed(tmp_path, rows, *options)] == [
        "original",
        "empty",
        "original",
    ]


def test_an_omitted_column_is_the_same_text_unless_another_field_has_changed(tmp_path):
    events = [event("c", 1, A, title="x"), event("c", 2, A, title="x")]
    events += [event("u", 2, UNAVAILABLE, title=title) for title in "xy"]
    events += [event("u", 9, UNAVAILABLE, title="x")]
    assert feed(tmp_path, events, *SHORT, "--text-field=title")[1:] == [
        ("1", "new"),
        ("1", "unchanged"),
        ("empty", "changed"),
        ("empty", "new"),
    ]


@pytest.mark.parametrize(
    ("option", "first"),
    [
        ("--text-field=body.text", json.dumps({"text": A})),
        ("--html-field=body", f"<p>{A}</p>"),
        ("--features-field=body", {"tea": 2}),
    ],
    ids=["json", "html", "features"],
)
def test_any_kind_of_column_may_be_omitted(tmp_path, option, first):
    events = [event("c", 1, first), event("u", 1, UNAVAILABLE)]
    assert feed(tmp_path, events, "--debezium", option)[1] == ("original", "unchanged")


def test_the_library_opens_a_state_of_two_fields_and_run_notices_other_ids(tmp_path):
    options = "--text-field=title", "--text-field=body", "--state", tmp_path / "state"
    run(tmp_path, lines(event("c", 1, A, title=B)), "--debezium", *options)
    with Deduplicator(state=tmp_path / "state", upsert=True) as dedup:
        assert dedup.add(1, Fields([(B, 1), (A, 1)])).change == "unchanged"
    assert "debezium is set there" in run(tmp_path, None, "--upsert", *options, output="b").stderr
