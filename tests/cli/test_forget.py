import subprocess
import sys

import pytest

from stream_dedup import Deduplicator, Sketcher
from tests.dedup.streams import text


def forget(state, *ids):
    command = [sys.executable, "-m", "stream_dedup", "forget", "--state", state, *ids]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_it_forgets_without_being_told_the_settings(tmp_path):
    sketcher = Sketcher(128, 16, unit="char", symbols=True, fold=["links"], require="figures")
    with Deduplicator(0.6, state=tmp_path, sketcher=sketcher) as dedup:
        dedup.add_many(["a", "b"], [text(1), text(2)])
    done = forget(tmp_path, "a", "\x1bc")
    assert (done.returncode, done.stdout) == (0, "forgot a\nno original has the id \\x1bc\n")
    with Deduplicator(0.6, state=tmp_path, sketcher=sketcher) as dedup:
        assert [each.duplicate_of for each in dedup.check_many([text(1), text(2)])] == [None, "b"]
        assert "is in use" in forget(tmp_path, "b").stderr


def test_it_makes_no_state(tmp_path):
    assert "holds no index" in forget(tmp_path, "a").stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("folder", [".", "shard-0"])
def test_it_refuses_a_workers_state(tmp_path, folder):
    Deduplicator(state=tmp_path / "shard-0").close()
    (tmp_path / "worker.json").write_text("{}")
    done = forget(tmp_path / folder, "a")
    assert (done.returncode, "would come back" in done.stderr) == (1, True)
