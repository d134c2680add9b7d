from tests.files.running import invoke, jsonl, run, story

BOILERPLATE = story("site", 600)
PAGES = jsonl({"id": n, "text": f"{BOILERPLATE} {story(n % 30, 20)}"} for n in range(31))
THRESHOLD_ONLY = "--require=none"


def test_a_weight_per_field(tmp_path):
    content = jsonl({"id": n, "title": story(n, 12), "body": story("body", 400)} for n in range(2))
    for title, second in [("title", "duplicate of 0"), ("title^20", "original")]:
        result = run(
            tmp_path, content, "--text-field", title, "--text-field", "body", THRESHOLD_ONLY
        )
        assert result.outcomes == ["original", second]


def test_binary_weights_ignore_repeats(tmp_path):
    content = jsonl({"id": n, "text": f"{story(1)} " * n} for n in (2, 6))
    assert run(tmp_path, content, THRESHOLD_ONLY).outcomes[1] == "original"
    binary = run(tmp_path, content, "--weights=binary", THRESHOLD_ONLY)
    assert binary.outcomes[1] == "duplicate of 2"


def test_an_idf_table_discounts_boilerplate_and_is_recorded(tmp_path):
    assert run(tmp_path, PAGES, THRESHOLD_ONLY).outcomes.count("original") == 1
    built = invoke("idf", tmp_path / "in.jsonl", "--output", tmp_path / "idf")
    assert built.stderr.startswith("31 documents with words, 0 rejected")
    state = "--state", tmp_path / "state"
    result = run(tmp_path, PAGES, "--idf", tmp_path / "idf", *state, THRESHOLD_ONLY)
    assert result.outcomes == ["original"] * 30 + ["duplicate of 0"]
    (tmp_path / "in.jsonl").write_bytes(PAGES + PAGES)
    invoke("idf", tmp_path / "in.jsonl", "--output", tmp_path / "idf")
    other = run(tmp_path, PAGES, *state, "--idf", tmp_path / "idf", output="next")
    assert other.status == 1
    assert "idf is" in other.stderr


def test_idf_treats_bad_records_as_run_does(tmp_path):
    (tmp_path / "in").write_bytes(PAGES + b"oops\n")
    command = "idf", tmp_path / "in", "--output", tmp_path / "idf"
    assert "in:32: not JSON" in invoke(*command).stderr
    assert not (tmp_path / "idf").exists()
    assert "1 rejected" in invoke(*command, "--rejects", tmp_path / "rejects").stderr
    assert b"oops" in (tmp_path / "rejects").read_bytes()
