"""The state folder is only a copy of the changelog."""

import resource
import shutil
import time

import pytest

from stream_dedup.dedup.reclaiming import ROUND
from tests.kafka.chaos import corrupt
from tests.kafka.corpus import Corpus, document
from tests.kafka.driver import wait_for

pytestmark = pytest.mark.kafka

HOUR = 3600


def test_a_lost_stale_or_corrupt_folder_is_rebuilt(rig):
    corpus, state, backup = Corpus(), rig.folder / "a", rig.folder / "backup"

    def run_on_more():
        rig.produce(corpus.take(400))
        return rig.run().log

    rig.create_input(2)
    run_on_more()
    state.rename(backup)
    assert f"restoring shard 0 from {rig.changelog}: 0%" in run_on_more()
    shutil.rmtree(state)
    backup.rename(state)
    log = run_on_more()
    assert "restored shard 0" in log
    assert "rebuilding" not in log
    corrupt(state)
    assert f"rebuilding {state}/shard-0 from the changelog" in run_on_more()
    corpus.check(rig.verdicts())


def test_a_full_disk_stops_the_worker_and_loses_nothing(rig):
    corpus = Corpus()
    rig.create_input(2)
    worker = rig.start().wait_until_ready()
    resource.prlimit(worker.process.pid, resource.RLIMIT_FSIZE, (200_000, 200_000))
    rig.produce(corpus.take(2000))
    assert "no room to write to state" in worker.failure()
    rig.run()
    corpus.check(rig.verdicts())


def test_internal_topics_are_trimmed_and_renewals_survive_failover(rig):
    options = ["--time-field", "at", "--window", "3h", "--renew"]
    start = time.time() - 100 * HOUR
    rig.create_input()
    rig.produce([document("daily", "daily", at=start), document("once", "once", at=start)])
    rig.run(*options, state="stale")

    worker = rig.start(*options, state="b").wait_until_ready()
    for hour in range(2, 24, 2):
        at = start + hour * HOUR
        fresh = [document(f"{hour}-{n}", f"{hour}-{n}", at=at) for n in range(20)]
        rig.produce([document(f"daily-{hour}", "daily", at=at), *fresh])
        rig.settle(worker)
    [(_, changelog_end)] = rig.kafka.bounds(rig.changelog)
    # It takes one round of documents to propose a watermark, and another to confirm it.
    rig.produce([{"id": f"filler-{n}", "text": "filler", "at": at} for n in range(2 * ROUND)])
    rig.settle(worker)
    wait_for(lambda: rig.kafka.bounds(rig.changelog)[0][0] > changelog_end // 2, "trimming")
    worker.kill()

    seeds = {"daily-24": "daily", "once-24": "once", "recent": "22-7"}
    rig.produce([document(name, seed, at=start + 24 * HOUR) for name, seed in seeds.items()])
    assert "older than what the changelog keeps" in rig.run(*options, state="stale").log
    verdicts = rig.verdicts()
    assert [verdicts[name]["duplicate_of"] for name in seeds] == ["daily", None, "22-7"]
