import pytest

from tests.files.running import jsonl, run

TWINS = jsonl({"id": name, "text": "red fox", "site": name, "lang": "en"} for name in "ab")


def test_the_last_value_of_a_flag_counts(tmp_path):
    assert len(run(tmp_path, TWINS, "--mode", "tag", "--mode=filter").records) == 1


@pytest.mark.parametrize("flag", ["--scope-field", "--id-field", "--html-select", "--records"])
def test_two_parts_of_a_record_are_refused_where_only_one_would_be_read(tmp_path, flag):
    result = run(tmp_path, TWINS, flag, "site", f"{flag}=lang")
    assert result.status == 2
    assert f"{flag} takes one value, and was given 2" in result.stderr


def test_text_fields_may_repeat(tmp_path):
    result = run(tmp_path, TWINS, "--text-field", "text", "--text-field", "lang")
    assert result.outcomes == ["original", "duplicate of a"]
