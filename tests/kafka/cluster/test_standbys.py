"""Workers that come, go and fail, with standbys."""

import json
import shutil
import signal
import subprocess
import sys

from tests.kafka.corpus import Corpus
from tests.kafka.load import flowing

OPTIONS = ("--shards", "2", "--memory", "64MB")


def shards(worker, metric="index_originals"):
    return {s.labels["shard"] for s in worker.samples() if s.name == f"stream_dedup_{metric}"}


def test_shards_are_handed_over_warm(rig):
    corpus = Corpus()
    rig.create_input(3)
    rig.produce(corpus.take(5000))
    first = rig.start(*OPTIONS, state="a")
    rig.settle(first)
    with flowing(rig, corpus):
        second = rig.start(*OPTIONS, state="b")
        for worker in first, second:
            worker.wait_for(lambda w=worker: len(shards(w)) == w.metric("standby_ready") == 1)
        [moved] = shards(second)
        assert (
            second.log.index("shards [] and standbys [0, 1]")
            < second.log.index(f"restored standby {moved}")
            < second.log.index(f"shards [{moved}]")
        )
        assert shards(first, "standby_lag") == {moved}
        assert "each copy may use 32MB" in second.log
        assert (
            0 < second.metric("index_memory_bytes") + second.metric("standby_memory_bytes") < 2**26
        )
        assert f"{moved} (standby)" in first.get("/")[1]
        command = [sys.executable, "-m", "stream_dedup", "inspect", "--json", "--state"]
        report = json.loads(subprocess.check_output([*command, rig.folder / "a"]))["shards"]
        assert [name for name, shard in report.items() if shard["standby"]] == [f"shard-{moved}"]

        first.kill()
        second.wait_for(lambda: len(shards(second)) == 2)
        third = rig.start(*OPTIONS, state="c")
        third.wait_for(lambda: len(shards(third)) == third.metric("standby_ready") == 1)
        second.stop()
    rig.settle(third)
    corpus.check(rig.verdicts())
    assert not any("rebuilding" in worker.log for worker in rig.workers)


def test_a_worker_gives_up_a_shard_that_it_cannot_run(rig):
    corpus = Corpus()
    rig.create_input(2)
    broken = rig.start(launcher=["tests.kafka.failing", "keep raising", "shard:3"])
    broken.wait_until_ready()
    sound = rig.start(state="b")
    sound.wait_for(lambda: sound.metric("standby_ready"))
    rig.produce(corpus.take(300))
    rig.settle(broken, sound)
    corpus.check(rig.verdicts())
    assert "shard 0 has failed 5 times in a row" in broken.log
    assert (shards(broken), shards(sound)) == (set(), {"0"})


def test_state_folders_that_are_deleted_under_an_owner_and_a_standby_are_rebuilt(rig):
    corpus = Corpus()
    rig.create_input(2)
    workers = {"a": rig.start(state="a").wait_until_ready(), "b": rig.start(state="b")}
    with flowing(rig, corpus):
        for state, worker in workers.items():
            workers["b"].wait_for(lambda: workers["b"].metric("standby_ready"))
            shutil.rmtree(rig.folder / state, ignore_errors=True)
            worker.wait_for_log("from the changelog: it was deleted")
            worker.wait_for((rig.folder / state / "worker.json").exists)
            worker.wait_until_ready()
        assert "is in use" in rig.start(state="a").failure()
    rig.settle(*workers.values())
    corpus.check(rig.verdicts())


def test_a_stalled_worker_says_so_and_reports_the_whole_backlog(rig):
    corpus = Corpus()
    rig.create_input(2)
    rig.properties.write_text("session.timeout.ms=60000\nheartbeat.interval.ms=200\n")
    owner = rig.start(state="a").wait_until_ready()
    stalled = rig.start(state="b").wait_until_ready()
    owner.wait_for_log("assigned", times=2)
    owner.wait_until_ready().signal(signal.SIGSTOP)
    for _ in range(2):  # far more than the relay holds in flight, and then more
        rig.produce(corpus.take(8000))
        [partition] = [
            s.labels["partition"]
            for s in stalled.samples()
            if "stage" in s.labels and "partition" in s.labels
        ]
        backlog = rig.kafka.bounds(rig.input)[int(partition)][1]
        stalled.wait_for(lambda backlog=backlog: stalled.metric("lag") == backlog, "the true lag")
    stalled.wait_for(lambda: stalled.get("/readyz")[1].startswith("no progress for"))
    assert stalled.metric("stalled_seconds") > 10
    owner.signal(signal.SIGCONT)
    rig.settle(owner, stalled)
    stalled.wait_for(lambda: not stalled.metric("lag") and stalled.metric("stalled_seconds") < 5)
    corpus.check(rig.verdicts())
