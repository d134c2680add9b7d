"""What each released format version stored must still open, whole.

`python -m tests.index.test_formats` writes the samples of a new version. Old ones never change.
"""

import itertools
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest.mock import patch

import msgspec
import pytest

from stream_dedup.dedup.rule import Rule
from stream_dedup.index.index import summarise
from stream_dedup.index.manifest import FORMAT_VERSION
from tests.dedup.streams import SKETCHER, START, contents, miniature, open_engine

SAMPLES = Path(__file__).with_name("formats")
RULE = Rule(window_ms=100_000, renew=True)
COUNT = 60
IDS = [f"é{number}" for number in range(COUNT)]
FORGOTTEN = 77
VERSIONS = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def columns_of(numbers, second, ending):
    texts = [" ".join(f"d{n}w{word}" for word in range(40 + n)) + ending for n in numbers]
    scopes = ["odd" if number % 2 else None for number in numbers]
    times = [START + 1000 * second] * len(numbers)
    return [f"é{n}" for n in numbers], SKETCHER.sketch_many(texts), scopes, times


def judge(engine, numbers, second, ending="", source=None):
    return engine.judge(*columns_of(numbers, second, ending), [source] * len(numbers))


def assert_remembers_all(engine, version):
    clusters = (SAMPLES / f"clusters-{version}.txt").read_text().split()
    for ending in "", " and":
        verdicts = judge(engine, range(COUNT), 99, ending)
        assert [each.duplicate_of for each in verdicts] == IDS
        assert [each.cluster for each in verdicts] == clusters
        assert {each.similarity == 1 for each in verdicts} == {not ending}


def assert_only_the_renewed_outlive_the_window(engine):
    assert [each.duplicate_of for each in judge(engine, [1, 2, 3], 105)] == ["é1", "é2", None]


def assert_can_forget_each(engine):
    assert engine.forget(IDS[::2]) == set(IDS[::2])
    statuses = [each.status for each in judge(engine, range(COUNT), 99)]
    assert statuses == ["original", "duplicate"] * (COUNT // 2)


def assert_whole(engine, version):
    assert_remembers_all(engine, version)
    engine.rollback()
    assert_only_the_renewed_outlive_the_window(engine)
    engine.rollback()
    assert_can_forget_each(engine)
    engine.rollback()
    if version >= 2:
        assert judge(engine, [FORGOTTEN], 99)[0].status == "original"
        assert judge(engine, [40], 99, source="topic:0:0")[0].status == "original"


def unpack(version, state):
    with tarfile.open(SAMPLES / f"state-{version}.tar.gz") as archive:
        for member in archive:
            (state / member.name).parent.mkdir(parents=True, exist_ok=True)
            (state / member.name).write_bytes(archive.extractfile(member).read())


@VERSIONS
@pytest.mark.parametrize("threshold", [0.8, 0.6])
def test_a_state_opens(version, threshold, tmp_path):
    unpack(version, tmp_path)
    assert summarise(tmp_path).originals == COUNT + 1
    with open_engine(tmp_path, Rule(threshold, RULE.window_ms, renew=True)) as engine:
        assert engine.note("a note") == b"kept"
        assert_whole(engine, version)
    assert summarise(tmp_path).format == FORMAT_VERSION


@VERSIONS
def test_a_state_opens_read_only_and_stays_as_it_is(version, tmp_path):
    unpack(version, tmp_path)
    before = contents(tmp_path)
    with miniature(25), open_engine(tmp_path, RULE, read_only=True) as engine:
        _, *columns = columns_of(range(COUNT), 99, " and")
        assert [each.duplicate_of for each in engine.check(*columns)] == IDS
    assert contents(tmp_path) == before


MIGRATION = """
import os, sys
from pathlib import Path
from unittest.mock import patch
from stream_dedup.index.database import Database
from stream_dedup.index.folder import Folder
from tests.index.test_formats import RULE, miniature, open_engine

left = int(sys.argv[2])

def die_after(owner, name):
    def counted(*arguments, method=getattr(owner, name)):
        global left
        method(*arguments)
        left -= 1
        if not left:
            os._exit(9)
    setattr(owner, name, counted)

for name in "add_family", "load", "write", "drop_family":
    die_after(Database, name)
die_after(Folder, "write_label")
with miniature(35):
    open_engine(Path(sys.argv[1]), RULE).close()
"""


def test_a_kill_at_any_step_of_a_migration_loses_nothing(tmp_path):
    for steps in itertools.count(1):
        unpack(1, state := tmp_path / str(steps))
        child = subprocess.run([sys.executable, "-c", MIGRATION, state, str(steps)], check=False)
        with open_engine(state, RULE) as engine:
            assert_whole(engine, 1)
        if child.returncode != 9:
            break
    assert (child.returncode, steps > 5) == (0, True)


@VERSIONS
def test_a_changelog_replays(version):
    with open_engine(None, RULE) as engine:
        for message in msgspec.msgpack.decode((SAMPLES / f"changelog-{version}.bin").read_bytes()):
            engine.replay(message)
        engine.commit()
        assert_whole(engine, version)


def write_samples(state):
    """An unfinished merge, a tail, spans, a renewal of each kind, sources and a deletion."""
    small_files = patch("stream_dedup.index.segments._FILE_ENTRIES", 300)
    with miniature(12), small_files, open_engine(state, RULE, journal=True) as engine:
        verdicts = judge(engine, range(40), 0)
        judge(engine, [FORGOTTEN], 0)
        engine.forget([f"é{FORGOTTEN}"])
        verdicts += judge(engine, range(40, COUNT), 0, source="topic:0:0")
        judge(engine, [1], 10)
        judge(engine, [2], 60)
        merge = engine._index().manifest.segments[0]
        assert 0 < merge.unwritten < merge.parts
        messages = [message for _, message in engine.changelog()]
        engine.commit({"a note": b"kept"})
    with (SAMPLES / f"changelog-{FORMAT_VERSION}.bin").open("xb") as file:
        file.write(msgspec.msgpack.encode(messages))
    with (SAMPLES / f"clusters-{FORMAT_VERSION}.txt").open("x") as file:
        print(*(each.cluster for each in verdicts), sep="\n", file=file)
    with tarfile.open(SAMPLES / f"state-{FORMAT_VERSION}.tar.gz", "x:gz") as archive:
        for file in sorted(state.rglob("*")):
            if file.is_file() and not file.name.startswith("LOG"):
                archive.add(file, file.relative_to(state))


if __name__ == "__main__":
    folder = tempfile.mkdtemp()
    write_samples(Path(folder))
    shutil.rmtree(folder)
