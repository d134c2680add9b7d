"""A state folder: locks, settings, kills, damage and a full disk."""

import json
import random
import shutil
import subprocess
import sys
import time

import pytest

from stream_dedup import Deduplicator, StateError
from stream_dedup.dedup.rule import Rule
from stream_dedup.errors import StateDamagedError, StateInUseError, StateMismatchError
from stream_dedup.index.folder import LABEL, erase_state
from tests.dedup.streams import miniature, open_engine, plain_stream, text

COUNT = 400


def known(state, count=COUNT, rule=None):
    """Which of the first `count` plain documents the state remembers."""
    with open_engine(state, rule) as engine:
        return [each.status == "duplicate" for each in plain_stream(range(count)).through(engine)]


def python(script, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)], stdout=subprocess.PIPE, text=True
    )


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    state = tmp_path_factory.mktemp("built")
    with miniature(150), open_engine(state) as engine:
        for start in range(0, COUNT, 100):
            plain_stream(range(start, start + 100)).through(engine)
            engine.commit({"position": b"%d" % start, "gone": None if start else b"soon"})
    return state


@pytest.fixture
def state(built, tmp_path):
    return shutil.copytree(built, tmp_path / "state")


def test_originals_and_notes_survive_a_restart(state):
    assert known(state, COUNT + 1) == [True] * COUNT + [False]
    with open_engine(state) as engine:
        assert (engine.note("position"), engine.note("gone")) == (b"300", None)


def test_the_threshold_may_change(state):
    with miniature(90):
        for threshold in 0.4, 1, 0.8:
            assert all(known(state, rule=Rule(threshold)))


def test_a_new_threshold_finds_what_the_old_one_did_not(tmp_path):
    base = text(1, 400).split()
    with miniature(2), Deduplicator(0.95, state=tmp_path) as dedup:
        dedup.add_many(range(6), [" ".join(base[:300]), *map(text, range(2, 7))])
    with Deduplicator(0.4, state=tmp_path, require=()) as dedup:
        assert dedup.check(" ".join(base[80:380])).duplicate_of == "0"


def test_the_budget_may_change_while_open():
    stream = plain_stream(range(40_000))
    with open_engine(None, memory=2**30) as engine:
        stream.through(engine)
        engine.resize(2**24)
        assert [each.duplicate_of for each in stream.through(engine)] == stream.ids


def test_other_settings_are_refused_by_name(state):
    with pytest.raises(StateMismatchError, match="shingle is 3 there and 2 here"):
        Deduplicator(state=state, shingle=2)
    assert all(known(state))


def test_a_later_format_is_refused(state):
    (state / LABEL).write_text(json.dumps({"format": 5, "laid out": "differently"}))
    with pytest.raises(StateMismatchError, match=r"format version 5.*upgrade"):
        open_engine(state)


def test_a_folder_in_use_is_refused(state):
    with open_engine(state):
        for attempt in open_engine, erase_state:
            with pytest.raises(StateInUseError, match="is in use; stop"):
                attempt(state)
    assert all(known(state))


def test_a_file_is_no_folder(state):
    with pytest.raises(StateError, match="is a file"):
        open_engine(state / LABEL)


def test_erasing_leaves_other_files(state):
    (state / "mine.txt").write_text("mine")
    erase_state(state)
    assert [file.name for file in state.iterdir()] == ["mine.txt"]
    assert not any(known(state))


def test_a_creation_that_was_cut_short_starts_again(tmp_path):
    open_engine(tmp_path).close()
    (tmp_path / "rocksdb").rename(tmp_path / "rocksdb.new")
    assert not any(known(tmp_path))


def cut(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def scramble(file):
    data = bytearray(file.read_bytes())
    for place in range(len(data) // 4, len(data) // 2):
        data[place] ^= 0x55
    file.write_bytes(data)


def remove(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.mark.parametrize("harm", [cut, scramble, remove])
def test_damage_to_any_file_is_reported_or_harmless(built, tmp_path, harm):
    files = [file for file in sorted(built.rglob("*")) if file.is_file() or harm is remove]
    reported = set()
    for number, file in enumerate(files):
        copy = shutil.copytree(built, tmp_path / str(number))
        harm(copy / file.relative_to(built))
        try:
            assert all(known(copy)), file.name
        except StateDamagedError as error:
            assert f"state {copy} is damaged" in str(error)
            reported.add(file.name.split("-")[0] if file.suffix != ".sst" else "sst")
    assert {"sst", "MANIFEST", "CURRENT", "stream"} <= reported
    assert "LOG" not in reported


WRITER = """
import sys
from pathlib import Path
from tests.dedup.streams import miniature, open_engine, plain_stream

with miniature(), open_engine(Path(sys.argv[1])) as engine:
    for end in range(int(engine.note("end") or 0) + 100, 10**6, 100):
        for start in range(end - 100, end, 20):
            plain_stream(range(start, start + 20)).through(engine)
        engine.commit({"end": b"%d" % end})
        print(end, flush=True)
"""


def test_a_kill_leaves_exactly_the_last_commit(tmp_path):
    rng = random.Random(1)
    for _ in range(5):
        with python(WRITER, tmp_path) as writer:
            acknowledged = int(writer.stdout.readline())
            time.sleep(rng.uniform(0, 0.15))
            writer.kill()
        with open_engine(tmp_path) as engine:
            end = int(engine.note("end"))
        assert end >= acknowledged
        assert known(tmp_path, end + 100) == [True] * end + [False] * 100


@pytest.fixture(scope="module")
def cut_off(tmp_path_factory):
    """A state as a power failure finds it, and the size of its log at the last sync."""
    state = tmp_path_factory.mktemp("running")
    with open_engine(state) as engine:
        for end in range(20, COUNT + 1, 20):
            plain_stream(range(end - 20, end)).through(engine)
            engine.commit({"end": b"%d" % end}, sync=end == COUNT // 2)
            if end == COUNT // 2:
                synced = max(state.rglob("*.log")).stat().st_size
        return shutil.copytree(state, tmp_path_factory.mktemp("cut") / "state"), synced


def overwrite_log(state, start, filler):
    with max(state.rglob("*.log")).open("r+b") as log:
        log.seek(start, 2 if start < 0 else 0)
        log.write(filler)


@pytest.mark.parametrize("filler", [bytes(4096), random.Random(1).randbytes(4096)], ids=["0", "?"])
@pytest.mark.parametrize("start", [-4096, -50_000])
def test_a_torn_log_opens_at_the_last_whole_commit(cut_off, tmp_path, start, filler):
    state = shutil.copytree(cut_off[0], tmp_path / "state")
    overwrite_log(state, start, filler)
    with open_engine(state) as engine:
        end = int(engine.note("end"))
    assert COUNT // 2 <= end < COUNT
    assert known(state) == [True] * end + [False] * (COUNT - end)


def test_damage_to_the_synced_part_of_the_log_is_an_error(cut_off, tmp_path):
    state = shutil.copytree(cut_off[0], tmp_path / "state")
    overwrite_log(state, cut_off[1] // 2, bytes(4096))
    for _ in range(2):
        with pytest.raises(StateDamagedError):
            open_engine(state)


FILLER = """
import resource, sys
from stream_dedup import Deduplicator
from stream_dedup.errors import DiskFullError
from tests.dedup.streams import text

with Deduplicator(state=sys.argv[1]) as dedup:
    _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, most))
    for start in range(0, 5000, 100):
        numbers = range(start, start + 100)
        batch = numbers, [text(number, 8) for number in numbers]
        try:
            verdicts = dedup.add_many(*batch)
        except DiskFullError as error:
            print(error)
            resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
            verdicts = dedup.add_many(*batch)
        assert {each.status for each in verdicts} == {"original"}
"""


def test_a_call_that_finds_no_room_can_be_repeated_once_there_is(tmp_path):
    with python(FILLER, tmp_path) as filler:
        assert f"no room to write to state {tmp_path}" in filler.communicate()[0]
    assert filler.returncode == 0
    with Deduplicator(state=tmp_path) as dedup:
        verdicts = dedup.add_many(range(5000), [text(number, 8) for number in range(5000)])
    assert [each.duplicate_of for each in verdicts] == [str(number) for number in range(5000)]
