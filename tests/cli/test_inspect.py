import json
import subprocess
import sys
from collections import Counter

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.rule import Rule
from tests.dedup.streams import (
    SKETCHER,
    START,
    miniature,
    open_engine,
    plain_stream,
    rounds_of,
    text,
)


def inspect(state, *options):
    command = [sys.executable, "-m", "stream_dedup", "inspect", "--state", state, *options]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_it_reports_the_live_committed_originals_beside_a_running_process(tmp_path):
    sketches = SKETCHER.sketch_many([text(seed, 5 + seed % 90) for seed in range(300)])
    with miniature(), rounds_of(50), open_engine(tmp_path, Rule(window_ms=93_000)) as engine:
        for start in range(0, 300, 50):
            times = [START + 1000 * number for number in range(start, start + 50)]
            engine.judge(Batch(["id"] * 50, sketches[start : start + 50], None, times))
            engine.commit()
        plain_stream([1000], [400_000]).through(engine)
        report, plain = json.loads(inspect(tmp_path, "--json").stdout), inspect(tmp_path).stdout
    assert report["format_version"] == 4
    assert report["settings"] == SKETCHER.describe()
    assert report["originals"] == 150
    assert report["originals_per_scale"] == Counter(str(s.first_scale) for s in sketches[150:])
    assert report["oldest"] == "2023-11-14T22:15:50.000Z"
    assert report["newest"] == report["clock"] == "2023-11-14T22:18:19.000Z"
    assert report["bytes_per_document"] == round(report["bytes_on_disk"] / 150) > 404
    assert "originals       150\n" in plain
    assert "shingle=3" in plain


def test_it_adds_up_the_shards_of_a_worker(tmp_path):
    for shard, count in enumerate([3, 0, 4]):
        with open_engine(tmp_path / f"shard-{shard}") as engine:
            plain_stream(range(count)).through(engine)
            engine.commit()
    report = json.loads(inspect(tmp_path, "--json").stdout)
    assert report["originals"] == 7
    assert [shard["originals"] for shard in report["shards"].values()] == [3, 0, 4]
    assert report["shards"]["shard-1"]["oldest"] is None


def test_a_missing_or_damaged_state_is_an_error(tmp_path):
    missing = inspect(tmp_path / "missing")
    assert (missing.returncode, missing.stdout) == (1, "")
    assert "is not a folder" in missing.stderr
    assert "holds no index" in inspect(tmp_path).stderr
    assert not list(tmp_path.iterdir())
    open_engine(tmp_path).close()
    (tmp_path / "rocksdb" / "CURRENT").unlink()
    damaged = inspect(tmp_path)
    assert damaged.returncode == 1
    assert "is damaged" in damaged.stderr
