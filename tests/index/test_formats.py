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

from stream_dedup import Sketcher
from stream_dedup.dedup.batch import Batch, Edit, prepare
from stream_dedup.dedup.rule import Rule
from stream_dedup.index.index import summarise
from stream_dedup.index.manifest import FORMAT_VERSION
from tests.dedup.streams import GUARDED, SKETCHER, START, contents, miniature, nameless, open_engine

SAMPLES = Path(__file__).with_name("formats")
RULE = Rule(window_ms=100_000, renew=True)
UPSERT, HEADINGS = Rule(window_ms=None, upsert=True), Sketcher(require="heading")
COUNT = 60
IDS = [f"é{number}" for number in range(COUNT)]
FORGOTTEN = 77
VERSIONS = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def columns_of(numbers, second, ending, sketcher=SKETCHER):
    texts = [" ".join(f"d{n}w{word}" for word in range(40 + n)) + ending for n in numbers]
    scopes = ["odd" if number % 2 else None for number in numbers]
    times = [START + 1000 * second] * len(numbers)
    return [f"é{n}" for n in numbers], sketcher.sketch_many(texts), scopes, times


def judge(engine, numbers, second, ending="", source=None, sketcher=SKETCHER):
    columns = columns_of(numbers, second, ending, sketcher)
    return engine.judge(Batch(*columns, [source] * len(numbers)))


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


def assert_the_guard_drops_only_what_it_can_verify(engine, version):
    clusters = (SAMPLES / f"clusters-{version}.txt").read_text().split()
    repeats = judge(engine, range(COUNT), 99, sketcher=GUARDED)
    assert [(each.duplicate_of, each.cluster) for each in repeats] == [
        *zip(IDS, clusters, strict=True)
    ]
    copies = judge(engine, range(COUNT), 99, " and", sketcher=GUARDED)
    checked = 40 if version >= 4 else 0
    assert [each.duplicate_of for each in copies[:checked]] == IDS[:checked]
    kept = [(each.similar_to, each.difference) for each in copies[checked:]]
    assert kept == [(id, "unverified") for id in IDS[checked:]]
    assert [
        each.duplicate_of for each in judge(engine, range(COUNT), 99, " or", sketcher=GUARDED)
    ] == IDS


def assert_whole(engine, version):
    assert_the_guard_drops_only_what_it_can_verify(engine, version)
    engine.rollback()
    assert_remembers_all(engine, version)
    engine.rollback()
    assert_only_the_renewed_outlive_the_window(engine)
    engine.rollback()
    assert_can_forget_each(engine)
    engine.rollback()
    if version >= 2:
        assert judge(engine, [FORGOTTEN], 99)[0].status == "original"
        assert judge(engine, [40], 99, source="topic:0:0")[0].status == "original"


def unpack(version, state, name="state"):
    with tarfile.open(SAMPLES / f"{name}-{version}.tar.gz") as archive:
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
        assert [each.duplicate_of for each in engine.check(nameless(*columns))] == IDS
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


@pytest.mark.parametrize(("version", "least_steps"), [(1, 6), (2, 3)])
def test_a_kill_at_any_step_of_a_migration_loses_nothing(version, least_steps, tmp_path):
    for steps in itertools.count(1):
        unpack(version, state := tmp_path / str(steps))
        child = subprocess.run([sys.executable, "-c", MIGRATION, state, str(steps)], check=False)
        with open_engine(state, RULE) as engine:
            assert_whole(engine, version)
        if child.returncode != 9:
            break
    assert (child.returncode, steps >= least_steps) == (0, True)


@VERSIONS
def test_an_original_of_any_format_is_its_ids_previous_version(version, tmp_path):
    unpack(version, tmp_path)
    with open_engine(tmp_path, Rule(window_ms=RULE.window_ms, upsert=True)) as engine:
        _, *columns = columns_of([1, 1], 99, "")
        verdicts = engine.judge(Batch(["é1", "é3"], *columns))
    found = [(each.status, each.change, each.passes) for each in verdicts]
    assert found == [("original", "unchanged", True), ("duplicate", "changed", True)]


@VERSIONS
def test_a_changelog_replays(version):
    with open_engine(None, RULE) as engine:
        for message in msgspec.msgpack.decode((SAMPLES / f"changelog-{version}.bin").read_bytes()):
            engine.replay(message)
        engine.commit()
        assert_whole(engine, version)


def upsert(engine, id, seed, ending="", source=None, heading="A heading", **edit):
    words = " ".join(f"d{seed}w{word}" for word in range(200))
    sketches = HEADINGS.sketch_many([f"{heading}\n{words}{ending}" if seed else ""])
    [verdict] = engine.judge(
        Batch([id], sketches, None, [START], [source], [Edit(table=7, **edit)])
    )
    return verdict


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_versions_and_headings_open_and_replay(version, is_rebuilt, tmp_path):
    messages, cluster = msgspec.msgpack.decode((SAMPLES / f"versions-{version}.bin").read_bytes())
    if not is_rebuilt:
        unpack(version, tmp_path, "versions")
    with open_engine(tmp_path, UPSERT, HEADINGS) as engine:
        if is_rebuilt:
            engine.replay(*messages)
        assert engine.stats().originals == 2
        retry, passed = upsert(engine, "a", 1, source="t:0:0"), upsert(engine, "b", 1)
        assert (retry.change, passed.change) == ("new", "unchanged")
        assert (passed.duplicate_of, passed.passes) == ("a", True)
        assert upsert(engine, "e", 1, heading="Another title").status == "original"
        assert upsert(engine, "f", 2, " and").cluster == cluster
        assert upsert(engine, "g", 3, " and").cluster == upsert(engine, "d", 3).cluster
        assert upsert(engine, "h", 4, position=(4, 0)).status == "empty"


def ranked(engine, id, rank):
    batch = Batch([id], None, None, [START], [id], documents=["The ferry leaves."], ranks=[rank])
    [verdict] = engine.judge(prepare(batch, GUARDED))
    return verdict.duplicate_of, verdict.replaces


@pytest.mark.parametrize("version", range(4, FORMAT_VERSION + 1))
def test_ranks_and_replaced_originals_open(version, tmp_path):
    unpack(version, tmp_path, "ranks")
    with open_engine(tmp_path, RULE) as engine:
        ranks = {"blog": 1, "wire": 3, "paper": 2, "agency": 4}
        found = [ranked(engine, id, rank) for id, rank in ranks.items()]
    assert found == [(None, None), (None, "blog"), ("wire", None), (None, "wire")]


def write_rank_samples(state):
    with open_engine(state, RULE) as engine:
        ranked(engine, "blog", 1)
        ranked(engine, "wire", 3)
        engine.commit()
    pack(state, "ranks")


def write_version_samples(state):
    """A truncation, a passing duplicate, an orphan, a tombstone and an inherited cluster."""
    with open_engine(state, UPSERT, HEADINGS, journal=True) as engine:
        upsert(engine, "truncate", None, position=(5, 0), truncates=True)
        upsert(engine, "a", 1, source="t:0:0")
        cluster = upsert(engine, "b", 2).cluster
        for id, seed, ending in ("b", 1, ""), ("c", 3, ""), ("c", None, ""), ("d", 3, " or"):
            upsert(engine, id, seed, ending)
        messages = [message for _, message in engine.changelog()]
        engine.commit()
    with (SAMPLES / f"versions-{FORMAT_VERSION}.bin").open("xb") as file:
        file.write(msgspec.msgpack.encode([messages, cluster]))
    pack(state, "versions")


def write_samples(state):
    """An unfinished merge, a tail, spans, a renewal of each kind, sources and a deletion."""
    small_files = patch("stream_dedup.index.segments._FILE_ENTRIES", 300)
    with miniature(12), small_files, open_engine(state, RULE, journal=True) as engine:
        verdicts = judge(engine, range(40), 0, sketcher=GUARDED)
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
    pack(state, "state")


def pack(state, name):
    with tarfile.open(SAMPLES / f"{name}-{FORMAT_VERSION}.tar.gz", "x:gz") as archive:
        for file in sorted(state.rglob("*")):
            if file.is_file() and not file.name.startswith("LOG"):
                archive.add(file, file.relative_to(state))


if __name__ == "__main__":
    folder = tempfile.mkdtemp()
    write_samples(Path(folder, "state"))
    write_version_samples(Path(folder, "versions"))
    write_rank_samples(Path(folder, "ranks"))
    shutil.rmtree(folder)
