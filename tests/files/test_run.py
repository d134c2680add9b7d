import base64
import gzip
import json

import jsonschema
import pytest

from tests.files.running import ROOT, corpus, json_lines, jsonl, run, story

CASES = json_lines((ROOT / "tests/cases.jsonl").read_bytes())
SAMPLE = (ROOT / "examples/news.jsonl").read_bytes()
GOOD = jsonl([{"id": "a", "text": story(1)}])


def validator(name):
    schema = json.loads((ROOT / f"schemas/{name}.schema.json").read_text())
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(tmp_path, case):
    content = "".join(json.dumps(record) + "\n" for record in case["records"]).encode()
    assert run(tmp_path, content, *case["options"]).outcomes == case["expect"]


@pytest.mark.parametrize("language", ["Chinese", "Arabic", "Hindi", "Thai"])
def test_without_case_a_changed_word_may_be_a_name(tmp_path, language):
    [records] = [case["records"] for case in CASES if case["name"].startswith(f"{language}, one")]
    kept = run(tmp_path, jsonl(records)).records[2]["dedup"]
    assert (kept["status"], kept["similar_to"], kept["difference"]) == ("original", "a", "names")
    assert run(tmp_path, jsonl(records), "--require", "none").outcomes[2] == "duplicate of a"


def test_the_three_modes_agree_and_fit_their_schemas(tmp_path):
    tagged = run(tmp_path, SAMPLE)
    assert "11 records: 6 originals, 4 duplicates, 1 empty, 0 rejected (" in tagged.stderr
    feed = run(tmp_path, SAMPLE, "--mode", "feed").records
    assert feed == [{"id": record["id"], **record["dedup"]} for record in tagged.records]
    lines = zip(SAMPLE.splitlines(keepends=True), feed, strict=True)
    kept = b"".join(line for line, event in lines if event["status"] != "duplicate")
    assert run(tmp_path, SAMPLE, "--mode", "filter").output == kept

    outputs = {"input-document": json_lines(SAMPLE), "tagged-event": tagged.records}
    for name, records in (outputs | {"feed-event": feed}).items():
        for record in records:
            validator(name).validate(record)
    assert not validator("feed-event").is_valid(feed[0] | {"similarity": 0.9})


def test_tagging_changes_no_other_byte_and_can_be_repeated(tmp_path):
    record = b' { "n" : 1.10, "big":1e999, "x":NaN,"text":"caf\\u00e9 \\ud83d" }\t\r\n'
    once = run(tmp_path, record).output
    member = once[once.index(b',"dedup"') : once.index(b"}") + 1]
    assert once.replace(member, b"") == record
    assert run(tmp_path, once).output == once


def test_a_record_without_id_is_named_by_its_place(tmp_path):
    content = b"\n" + jsonl([{"text": "owl"}]) * 2
    assert run(tmp_path, content).outcomes[1] == f"duplicate of {tmp_path}/in.jsonl:2"


def test_a_bad_record_stops_the_run_and_leaves_no_output(tmp_path):
    result = run(tmp_path, GOOD + b'\n{"text": 7}\n')
    assert (result.status, result.output) == (1, None)
    assert "in.jsonl:3: field 'text' is a number, not a string" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.jsonl"]


def test_rejects_keep_their_bytes(tmp_path):
    bad = [b"not json", b"[1]", b'{"text": "cut', b'{"text":"\x81"}', b"\xe9 neither"]
    rejects = tmp_path / "rejects"
    result = run(tmp_path, b"\n".join([*bad, GOOD + GOOD]), "--rejects", rejects)
    assert result.outcomes == ["original", "duplicate of a"]
    assert "5 rejected" in result.stderr
    entries = json_lines(rejects.read_bytes())
    assert [entry["line"] for entry in entries] == [1, 2, 3, 4, 5]
    for entry, raw in zip(entries, bad, strict=True):
        validator("rejected-record").validate(entry)
        assert raw == (entry.get("record", "").encode() or base64.b64decode(entry["record_base64"]))


@pytest.mark.parametrize("count", [1, 1500])
def test_a_missing_text_field_fails_and_lists_those_seen(tmp_path, count):
    result = run(tmp_path, jsonl([{"Text": "owl", "meta": {"body": "fox"}}] * count))
    assert (result.status, result.output) == (1, None)
    assert "did you mean 'Text'?" in result.stderr
    assert "'meta.body'" in result.stderr


@pytest.mark.parametrize(("before", "status"), [(999, 0), (1000, 1)])
def test_the_text_field_must_come_within_a_thousand_records(tmp_path, before, status):
    assert run(tmp_path, jsonl([{"id": 1}] * before) + GOOD).status == status


def test_every_input_is_checked_for_the_text_field(tmp_path):
    (tmp_path / "second").write_bytes(jsonl([{"body": "owl"}] * 1000))
    result = run(tmp_path, GOOD, tmp_path / "second")
    assert (result.status, result.output) == (1, None)
    assert "second: no field 'text' in the first 1,000 records" in result.stderr


def test_the_fields_seen_include_those_in_lists(tmp_path):
    content = jsonl([{"messages": [{"content": "owl"}]}])
    assert "'messages.content'" in run(tmp_path, content).stderr
    assert run(tmp_path, content, "--text-field=messages.0.content").outcomes == ["original"]


def test_other_absent_fields_get_a_warning(tmp_path):
    content = jsonl([{"ID": "a", "body": "owl"}])
    result = run(tmp_path, content, "--text-field", "titel", "--text-field", "body")
    assert result.outcomes == ["original"]
    assert "no field 'titel'" in result.stderr
    assert "did you mean 'ID'?" in result.stderr
    assert "Warning" not in run(tmp_path, jsonl([{"text": "owl"}])).stderr


def test_a_misspelled_text_field_is_refused_even_beside_another(tmp_path):
    content = jsonl([{"title": title, "body": story(1)} for title in ("Owls", "Foxes")])
    result = run(tmp_path, content, "--text-field", "titel", "--text-field", "body")
    assert (result.status, result.output) == (1, None)
    assert "no field 'titel' in the first 2 records; did you mean 'title'?" in result.stderr


def test_odd_times_affect_only_their_own_records(tmp_path):
    days = ["2025-03-09", "2999-01-01", "2025-01-01", "2025-01-02", "2025-03-10"]
    records = [{"id": day, "text": story(1), "at": day} for day in days]
    result = run(tmp_path, jsonl(records), "--time-field", "at")
    assert result.outcomes[3:] == ["duplicate of 2025-01-01", "duplicate of 2025-03-09"]
    assert (result.outcomes[:3], result.stderr.count("\n")) == (["original"] * 3, 1)


def test_verdicts_do_not_depend_on_jobs_or_batches(tmp_path, monkeypatch):
    content = corpus(1500)
    alone = run(tmp_path, content, "--jobs=1")
    assert sum(outcome != "original" for outcome in alone.outcomes) == 300
    monkeypatch.setattr("stream_dedup.files.sources.BLOCK_BYTES", 17001)
    assert run(tmp_path, content, "--jobs=4").output == alone.output


@pytest.mark.parametrize("content", [SAMPLE, b""])
def test_output_is_compressed_as_its_name_says(tmp_path, content):
    packed = run(tmp_path, content, output="out.jsonl.gz").output
    assert packed.startswith(b"\x1f\x8b")
    assert gzip.decompress(packed) == run(tmp_path, content).output


@pytest.mark.parametrize("flag", ["--output", "--rejects"])
def test_an_output_that_is_also_an_input_is_refused(tmp_path, flag):
    (tmp_path / "link").symlink_to("in.jsonl")
    result = run(tmp_path, GOOD, flag, tmp_path / "link")
    assert result.status == 2
    assert "is also the input" in result.stderr
    assert (tmp_path / "in.jsonl").read_bytes() == GOOD


def test_output_and_rejects_must_differ(tmp_path):
    assert "is also --output" in run(tmp_path, GOOD, "--rejects", tmp_path / "out").stderr


def test_a_replaced_output_keeps_its_link_and_its_permissions(tmp_path):
    private = tmp_path / "private"
    private.touch(mode=0o600)
    (tmp_path / "out").symlink_to(private)
    assert run(tmp_path, GOOD, "--mode", "filter").status == 0
    assert (private.read_bytes(), private.stat().st_mode & 0o777) == (GOOD, 0o600)


def test_missing_paths_are_named(tmp_path):
    assert "absent: No such file" in run(tmp_path, None, name="absent").stderr
    assert "no/out: No such file" in run(tmp_path, GOOD, output="no/out").stderr


def test_terminal_escapes_stay_out_of_messages(tmp_path):
    for content, options in [
        ({"\x1b[2J": 1}, []),
        ({"text": "", "t": "\x1b[2J"}, ["--time-field=t"]),
    ]:
        message = run(tmp_path, jsonl([content]), *options, name="a\x1b]0;\n.jsonl").stderr
        assert "\\x1b[2J" in message
        assert message.removesuffix("\n").isprintable()
