"""An option that is not given comes from the state."""

import json
import subprocess
import sys
from datetime import timedelta

import msgspec
import pytest

from stream_dedup import Deduplicator, IdfTable, Sketcher, StateError
from stream_dedup.index.database import DEFAULT, Database
from stream_dedup.index.folder import DATABASE, LABEL
from stream_dedup.index.manifest import Clock, read_manifest
from tests.dedup.streams import contents, text
from tests.files.running import invoke, jsonl, run
from tests.look_alikes import FIRST, SECOND
from tests.serve.serving import serving

DAY, START = 86_400, 1_600_000_000
DEFAULTS = {
    "threshold": 0.8,
    "window": "7d",
    "renew": False,
    "upsert": False,
    "contained": None,
    "require": ["facts"],
}
ONE = jsonl([{"id": "a", "text": text(1), "at": START}])
LATER_COPY = jsonl([{"id": "b", "text": text(1), "at": START + 30 * DAY}])


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def rule_of(state):
    return json.loads(invoke("inspect", "--state", state, "--json").stdout)["rule"]


def test_a_forgotten_window_expires_nothing(state):
    with Deduplicator(window="forever", state=state) as dedup:
        dedup.add("a", text(1), time=START)
    invoke("forget", "--state", state, "nobody")
    with Deduplicator(state=state) as dedup:
        assert dedup.add("b", text(1), time=START + 30 * DAY).duplicate_of == "a"
    assert "window=forever" in invoke("inspect", "--state", state).stdout


def test_a_given_option_is_remembered_and_leaves_the_others(state, tmp_path):
    given = {"threshold": 0.6, "renew": True, "upsert": True, "contained": 0.9}
    Deduplicator(state=state, window=timedelta(hours=48), require="words", **given).close()
    Deduplicator(state=state, threshold=0.8).close()
    changed = given | {"threshold": 0.8, "window": "2d", "require": ["words"]}
    assert rule_of(state) == changed
    assert run(tmp_path, ONE, "--state", state).records[0]["dedup"]["change"] == "new"
    assert rule_of(state) == changed
    undone = "--no-renew --no-upsert --contained=none --require=facts --window=7d"
    run(tmp_path, b"", "--state", state, *undone.split())
    assert rule_of(state) == DEFAULTS


@pytest.mark.parametrize("given", [{}, {"sketcher": Sketcher()}])
def test_the_guard_stays_off(state, given):
    with Deduplicator(0.6, state=state, require=()) as dedup:
        dedup.add("a", FIRST)
    with Deduplicator(state=state, **given) as dedup:
        assert dedup.add("b", SECOND).duplicate_of == "a"


@pytest.mark.parametrize(
    "built",
    [
        {"preset": "records"},
        {"preset": "code", "html_ignore": "nav"},
        {"sketcher": Sketcher(128, 4, seed=7, scales=4, weights="log")},
    ],
)
def test_sketch_settings_need_no_repeating(state, tmp_path, built):
    with Deduplicator(state=state, **built) as dedup:
        dedup.add("a", text(1))
    assert run(tmp_path, LATER_COPY, "--state", state).outcomes == ["duplicate of a"]
    with Deduplicator(state=state) as dedup:
        assert dedup.check(text(1)).duplicate_of == "a"
    with pytest.raises(StateError, match=r"shingle is \d there and 2 here"):
        Deduplicator(state=state, shingle=2)


def test_the_state_keeps_its_idf_table(state, tmp_path):
    table = tmp_path / "table"
    IdfTable.build([text(n) for n in range(9)] * 2).save(table)
    run(tmp_path, ONE, "--state", state, "--idf", table)
    table.unlink()
    assert run(tmp_path, LATER_COPY, "--state", state).outcomes == ["duplicate of a"]


@pytest.mark.parametrize(
    ("flags", "window"),
    [("", "forever"), ("--time-field=at", "7d"), ("--time-field=at --debezium", "forever")],
)
def test_the_window_that_run_starts_a_state_with(state, tmp_path, flags, window):
    run(tmp_path, b"", "--state", state, *flags.split())
    assert rule_of(state)["window"] == window


def test_a_stream_starts_a_state_with_a_week(state):
    command = sys.executable, "-m", "stream_dedup", "run", "--state", state
    subprocess.run(command, input=ONE, capture_output=True, check=True)
    assert rule_of(state) == DEFAULTS


def test_a_reader_compares_with_everything_and_remembers_nothing(state, tmp_path):
    flags = "--state", state, "--time-field=at"
    run(tmp_path, ONE, *flags, "--upsert")
    before = contents(state)
    assert run(tmp_path, LATER_COPY, *flags, "--read-only").outcomes == ["duplicate of a"]
    assert run(tmp_path, LATER_COPY, *flags, "--read-only", "--window=9d").outcomes == ["original"]
    with Deduplicator(state=state, read_only=True) as dedup:
        assert dedup.check(text(1)).duplicate_of == "a"
    assert contents(state) == before


def as_released(state, window_ms):
    """Takes the rule out of a state, and gives it the clock that 0.3.0 kept."""
    label = json.loads((state / LABEL).read_text())
    del label["rule"]
    (state / LABEL).write_text(json.dumps(label))
    database = Database(state / DATABASE)
    manifest, now = read_manifest(database, 0), START * 1000
    clock = Clock(now, 0, now - window_ms) if window_ms else Clock(now, now)
    database.write(DEFAULT, [msgspec.structs.replace(manifest, clock=clock).as_change()])
    database.close()


@pytest.mark.parametrize(
    ("built", "window_ms", "rule"),
    [
        ({}, 36 * 3_600_000, {"window": "36h"}),
        ({}, None, {"window": "forever"}),
        ({}, (7 * DAY + 12_345) * 1000, {"window": "forever"}),  # the window was lifted later
        ({"threshold": 0.95, "upsert": True}, 1000, {"window": "1s"}),
        ({"require": ["figures"]}, 1000, {"window": "1s"}),
    ],
)
def test_the_rule_of_an_earlier_release_is_worked_out(state, built, window_ms, rule):
    with Deduplicator(state=state, **built) as dedup:
        dedup.add("a", text(1), time=START)
    as_released(state, window_ms)
    Deduplicator(state=state).close()
    assert rule_of(state) == DEFAULTS | built | rule


def test_the_search_threshold_of_containment_is_not_taken_for_the_threshold(state):
    Deduplicator(state=state, contained=0.9, require=()).close()
    as_released(state, None)
    assert (rule_of(state)["threshold"], rule_of(state)["require"]) == (0.8, ["facts"])


def test_serve_takes_the_options_of_its_state(state):
    with Deduplicator(0.6, "forever", state, shingle=2, require=()) as dedup:
        dedup.add("a", FIRST, time=START)
    with serving(state) as service:
        assert service.post("add", id="b", text=SECOND)["duplicate_of"] == "a"
