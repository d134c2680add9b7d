"""A pipeline remembers its rule, and its workers never judge by different ones."""

import pytest

from tests.kafka.corpus import document
from tests.look_alikes import FIRST, SECOND

pytestmark = pytest.mark.kafka

START = 1_600_000_000
WAITING = "another rule"


def test_a_worker_without_options_takes_the_pipelines(rig):
    rig.create_input()
    rig.produce([{"id": "a", "text": FIRST, "at": START}])
    given = "--window=forever --threshold=0.6 --require=none --unit=char --shingle=5"
    rig.run("--time-field=at", *given.split(), state="a")
    rig.produce([{"id": "b", "text": SECOND, "at": START + 30 * 86_400}])
    rig.run("--time-field=at", "--jobs=2", state="b")
    assert rig.verdicts()["b"]["duplicate_of"] == "a"


def test_another_rule_applies_once_the_workers_of_the_old_one_have_stopped(rig):
    rig.create_input(2)
    old = rig.start(state="a").wait_until_ready()
    new = rig.start("--upsert", state="b")
    new.wait_for_log(WAITING)
    rig.produce([document("first", 1)] * 2)
    rig.settle(old)
    assert "assigned" not in new.log
    old.stop()
    new.wait_until_ready()
    rig.start(state="a").wait_until_ready()
    rig.produce([document("second", 2)] * 2)
    rig.settle(new)
    found = sorted((event["id"], event["dedup"]["status"]) for event in rig.events())
    assert found == [("first", "duplicate"), ("first", "original"), *[("second", "original")] * 2]
