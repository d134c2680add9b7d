import inspect
import re

import pytest

from stream_dedup import Deduplicator, Fields, Sketcher
from stream_dedup.cli.main import cli
from stream_dedup.declared import declarations
from stream_dedup.dedup.options import FilterOptions
from tests.files.running import ROOT, finish, invoke, jsonl, run

TWINS = jsonl({"id": name, "body": "red fox"} for name in "ab")


def configured(folder, toml, *options, env=None):
    (folder / "config.toml").write_text(toml)
    return run(folder, TWINS, "--config", folder / "config.toml", *options, env=env)


def test_a_flag_beats_the_environment_which_beats_the_file(tmp_path):
    toml, env = 'text_field = ["body"]\nmode = "filter"', {"STREAM_DEDUP_MODE": "feed"}
    assert len(configured(tmp_path, toml).records) == 1
    assert "status" in configured(tmp_path, toml, env=env).records[1]
    assert "dedup" in configured(tmp_path, toml, "--mode=tag", env=env).records[1]


def test_one_file_can_serve_several_commands(tmp_path):
    toml = (
        'broker = "b:1"\nmode = "feed"\n[run]\nmode = "filter"\ntext-field = "body"\n[idf]\nx = 1'
    )
    assert len(configured(tmp_path, toml).records) == 1


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("treshold = 0.9", "unknown key 'treshold'; did you mean 'threshold'?"),
        ("[run]\nbroker = 'b:1'", "unknown key 'broker'"),
        ("shingle = 2.5", "'2.5' is not a valid integer"),
        ("threshold = [0.9]", "threshold must be one string, number or boolean"),
        ("window = 7d", "is not TOML"),
    ],
)
def test_a_bad_config_is_wrong_usage(tmp_path, toml, message):
    result = configured(tmp_path, toml)
    assert result.status == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--treshold=0.9", "--threshold"),
        ("--threshold=80", "from 0.25 to 1"),
        ("--threshold=nan", "from 0.25 to 1"),
        ("--window=7", "such as 90s"),
        ("--memory=lots", "--memory must be a size"),
        ("--shingle=0", "shingle"),
        ("--bits=3", "bits"),
        ("--text-field=title^x", "as in title^3"),
        ("--text-field=a --features-field=b", "cannot go with"),
        ("--features-field=f --weights=log", "has weights already"),
        ("--id-field=kafka:key", "is for `worker`"),
        ("--encoding=hex", "--encoding 'hex' is unknown"),
    ],
)
def test_a_bad_option_is_wrong_usage_and_creates_nothing(tmp_path, options, message):
    result = run(tmp_path, TWINS, "--state", tmp_path / "state", *options.split())
    assert result.status == 2
    assert message in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.jsonl"]


def test_run_needs_no_kafka_library_even_with_a_shared_config(tmp_path):
    (tmp_path / "config.toml").write_text('broker = "b:1"\ntext-field = "body"')
    setup = "import sys; sys.modules['faust'] = sys.modules['aiokafka'] = None"
    result = finish("run", "--config", tmp_path / "config.toml", stdin_bytes=TWINS, setup=setup)
    assert result.outcomes == ["original", "duplicate of a"]


def test_every_command_is_listed_and_has_help():
    listing = invoke("--help").stdout
    for name in cli.list_commands(None):
        assert f"\n  {name} " in listing
        assert "--config" in invoke(name, "--help").stdout


@pytest.mark.parametrize("command", ["run", "idf"])
def test_the_reference_misses_no_flag(command):
    documented = re.findall(
        r"^\| `(--[a-z-]+)", (ROOT / "docs/reference/options.md").read_text(), re.M
    )
    assert {option.opts[0] for option in cli.get_command(None, command).params} - {"paths"} <= set(
        documented
    )


@pytest.mark.parametrize(("name", "declared"), declarations(FilterOptions).items())
def test_a_filter_option_is_a_keyword_of_the_library_with_the_same_default(name, declared):
    owner = Sketcher if declared.sketcher else Deduplicator
    assert inspect.signature(owner).parameters[name].default in (declared.default, None)


def test_the_library_opens_a_state_that_run_built_from_two_fields(tmp_path):
    record, state = {"id": "a", "title": "red fox", "body": "jumps over the dog"}, tmp_path / "s"
    fields = "--text-field=title^3", "--text-field=body"
    run(tmp_path, jsonl([record]), "--state", state, *fields)
    document = Fields([(record["title"], 3), (record["body"], 1)])
    for read_only in (True, False):
        with Deduplicator(state=state, read_only=read_only) as deduplicator:
            assert deduplicator.check(document).duplicate_of == "a"
    copy = jsonl([record | {"id": "b"}])
    assert run(tmp_path, copy, "--state", state, *fields).outcomes == ["duplicate of a"]
    assert "text-field is body^1.0 title^3.0 there" in run(tmp_path, b"", "--state", state).stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_may_be_saved_on_windows_with_a_choice_in_capitals(tmp_path, encoding):
    lines = 'text-field = "body"', 'mode = "Filter"', 'format = "JSONL"', 'quoting = "None"', ""
    (tmp_path / "c.toml").write_text("\r\n".join(lines), encoding)
    assert len(run(tmp_path, TWINS, "--config", tmp_path / "c.toml").records) == 1
