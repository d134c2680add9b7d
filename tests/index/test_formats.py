"""What each released format version stored must still open, whole.

`python -m tests.index.test_formats` writes the samples of a new version. Old ones never change.
"""

import shutil
import tarfile
import tempfile
from pathlib import Path

import msgspec
import pytest

from stream_dedup.dedup.rule import Rule
from stream_dedup.index.folder import FORMAT_VERSION
from stream_dedup.index.summary import summarise
from tests.dedup.streams import SKETCHER, START, miniature, open_engine

SAMPLES = Path(__file__).with_name("formats")
RULE = Rule(window_ms=100_000, renew=True)
COUNT = 60
VERSIONS = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def judge(engine, numbers, second, ending=""):
    texts = [" ".join(f"d{n}w{word}" for word in range(40 + n)) + ending for n in numbers]
    scopes = ["odd" if number % 2 else None for number in numbers]
    times = [START + 1000 * second] * len(numbers)
    return engine.judge([f"é{n}" for n in numbers], SKETCHER.sketch_many(texts), scopes, times)


def assert_remembers_all(engine, version):
    clusters = (SAMPLES / f"clusters-{version}.txt").read_text().split()
    for ending in "", " and":
        verdicts = judge(engine, range(COUNT), 99, ending)
        assert [each.duplicate_of for each in verdicts] == [f"é{n}" for n in range(COUNT)]
        assert [each.cluster for each in verdicts] == clusters
        assert {each.similarity == 1 for each in verdicts} == {not ending}


def assert_only_the_renewed_outlive_the_window(engine):
    assert [each.duplicate_of for each in judge(engine, [1, 2, 3], 105)] == ["é1", "é2", None]


@VERSIONS
@pytest.mark.parametrize("threshold", [0.8, 0.6])
def test_a_state_opens(version, threshold, tmp_path):
    with tarfile.open(SAMPLES / f"state-{version}.tar.gz") as archive:
        for member in archive:
            (tmp_path / member.name).parent.mkdir(exist_ok=True)
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    assert summarise(tmp_path).originals == COUNT + 1
    with open_engine(tmp_path, Rule(threshold, RULE.window_ms, renew=True)) as engine:
        assert engine.note("a note") == b"kept"
        assert_remembers_all(engine, version)
        engine.rollback()
        assert_only_the_renewed_outlive_the_window(engine)


@VERSIONS
def test_a_changelog_replays(version):
    with open_engine(None, RULE) as engine:
        for message in msgspec.msgpack.decode((SAMPLES / f"changelog-{version}.bin").read_bytes()):
            engine.replay(message)
        engine.commit()
        assert_remembers_all(engine, version)
        engine.rollback()
        assert_only_the_renewed_outlive_the_window(engine)


def write_samples(state):
    """Sealed and open generations, two spans, and a renewal of each kind."""
    with miniature(25), open_engine(state, RULE, journal=True) as engine:
        verdicts = judge(engine, range(40), 0) + judge(engine, range(40, COUNT), 0)
        judge(engine, [1], 10)
        judge(engine, [2], 60)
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
