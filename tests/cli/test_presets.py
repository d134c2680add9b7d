import json

import click
import pytest
from click.testing import CliRunner

from stream_dedup import Deduplicator, SettingsError, Sketcher
from stream_dedup.cli.options import make_configurable, shared_options
from stream_dedup.dedup.options import PRESETS
from tests.files.running import ROOT, invoke, jsonl, run, story

BUNDLES = {
    "news": "--threshold 0.8 --contained 0.9 --shingle 3 --fold entities --require figures",
    "records": "--threshold 0.5 --shingle 4 --unit char --fold accents --fold entities "
    "--require figures",
    "ocr": "--threshold 0.25 --shingle 6 --unit char --fold accents --require page-heading",
    "code": "--threshold 0.8 --shingle 5 --symbols --require page-heading",
    "posts": "--threshold 0.7 --shingle 3 --fold accents --fold entities --fold links "
    "--require figures",
    "listings": "--threshold 0.9 --shingle 3 --fold entities --require heading",
    "logs": "--threshold 0.9 --shingle 3 --fold links --fold numbers --require page-heading",
}


def options_of(flags, env=None):
    @click.command()
    @shared_options()
    def command(options):
        return options

    make_configurable(command, [], list)
    result = CliRunner().invoke(command, flags, env=env, standalone_mode=False)
    assert result.exception is None
    return result.return_value


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_is_frozen_and_documented(name):
    assert options_of(f"--preset {name}") == options_of(BUNDLES[name])
    assert f"`{BUNDLES[name]}`" in (ROOT / "docs/reference/presets.md").read_text()


def test_a_given_option_beats_the_preset_even_at_its_default(tmp_path):
    undone = "--threshold 0.8 --shingle 3 --unit word --fold none --require none"
    assert options_of(f"{undone} --preset records") == options_of("--require none")
    assert options_of("--preset code --no-symbols") == options_of(
        "--shingle 5 --require page-heading"
    )
    assert options_of("--preset news --contained none").contained is None
    assert options_of("--preset posts --fold links").fold == ("links",)
    assert options_of("--preset ocr", {"STREAM_DEDUP_THRESHOLD": "0.8"}).threshold == 0.8
    assert options_of("--preset none", {"STREAM_DEDUP_PRESET": "ocr"}) == options_of("")

    config = tmp_path / "config.toml"
    config.write_text('preset = "posts"\nthreshold = 0.8\nfold = []\nrequire = "none"')
    assert options_of(["--config", config]) == options_of("--require none")
    config.write_text("symbols = false\nshingle = 3")
    assert options_of(["--config", config, "--preset=code"]) == options_of("--require page-heading")


def test_a_keyword_beats_the_preset(tmp_path):
    with Deduplicator(state=tmp_path) as dedup:
        dedup.add("a", "one two three four five six")
    undone = {"shingle": 3, "unit": "word", "fold": (), "require": ()}
    for threshold, status in (None, "duplicate"), (0.8, "original"):
        with Deduplicator(threshold, state=tmp_path, preset="records", **undone) as dedup:
            assert dedup.check("one two three four five six seven eight").status == status


@pytest.mark.parametrize(("contained", "status"), [(None, "duplicate"), (False, "original")])
def test_a_keyword_switches_containment_off(contained, status):
    with Deduplicator(preset="news", require=(), contained=contained) as dedup:
        dedup.add("whole", story(1, 100))
        assert dedup.add("part", story(1, 70)).status == status


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"preset": "tweets"}, "preset must be one of news, records, ocr, code, posts"),
        ({"preset": "code", "sketcher": Sketcher()}, "a preset chooses its own Sketcher"),
        ({"symbols": True, "sketcher": Sketcher()}, "give symbols to the Sketcher"),
    ],
)
def test_senseless_keywords_are_refused(keywords, reason):
    with pytest.raises(SettingsError, match=reason):
        Deduplicator(**keywords)


def test_a_table_built_with_a_preset_serves_it(tmp_path):
    (tmp_path / "in.jsonl").write_bytes(jsonl({"id": name, "text": "red fox"} for name in "ab"))
    table = tmp_path / "table"
    assert (
        invoke("idf", tmp_path / "in.jsonl", "--preset=records", "--output", table).exit_code == 0
    )
    result = run(tmp_path, None, "--preset=records", "--idf", table)
    assert result.outcomes == ["original", "duplicate of a"]


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_gets_its_sample_right_where_the_defaults_do_not(name, tmp_path):
    sample = (ROOT / f"tests/cli/samples/{name}.jsonl").read_bytes()
    records = [json.loads(line) for line in sample.splitlines()]
    expected = [record.get("copy_of") for record in records]

    def originals(*flags):
        events = run(tmp_path, sample, "--mode=feed", *flags).records
        return [event["duplicate_of"] for event in events]

    assert originals(f"--preset={name}") == expected != originals()
    with Deduplicator(preset=name) as dedup:
        assert [dedup.add(r["id"], r["text"]).duplicate_of for r in records] == expected
