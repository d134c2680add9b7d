"""Topics whose records are updates and deletes."""

import json
import random
import re
import shlex
import signal
from pathlib import Path

import pytest

from stream_dedup import Deduplicator
from stream_dedup.records.events import feed_event
from tests.files.running import run
from tests.kafka.corpus import document, text
from tests.kafka.driver import PATIENCE, Message
from tests.kafka.rig import header

pytestmark = pytest.mark.kafka

RECIPE = ["--mode", "filter", "--window", "forever", "--upsert", "--id-field", "kafka:key"]
RECIPE += ["--text-field", "after.description"]
MANUAL = Path(__file__).parents[2] / "docs/guides/change-stream.md"


def manuals_recipe():
    """The options of the manual's command for Debezium, but for where it runs."""
    [command] = re.findall(
        r"```sh\n(stream-dedup worker [^`]*--debezium.*?)```", MANUAL.read_text(), re.S
    )
    words = shlex.split(command.replace("\\\n", ""))
    return words[words.index("--mode") :]


def change(op, row, seed=None, **columns):
    """As Debezium writes it with JsonConverter and schemas.enable=false."""
    after = None if op == "d" else {"id": row, "description": text(seed), **columns}
    before = {"id": row} if op in "ud" else None
    key = json.dumps({"id": row}).encode()
    event = Message({"before": before, "after": after, "op": op, "ts_ms": 1}, key)
    return [event, Message(None, key)] if op == "d" else [event]


def table(records):
    rows = {}
    for record in records:
        rows[json.loads(record.key)["id"]] = record.value and json.loads(record.value)["after"]
    return {id: row["price"] for id, row in rows.items() if row}


EVENTS = [
    *change("c", 1, "kettle", price=10, shop="a"),
    *change("c", 2, "teapot", price=20, shop="a"),
    *change("u", 1, "kettle", price=11, shop="a"),
    *change("d", 2),
    *change("c", 2, "teapot", price=21, shop="a"),
    *change("c", 3, "kettle", price=30, shop="a"),
    *change("u", 3, "kettle", price=31, shop="a"),
]


@pytest.mark.parametrize("shards", [[], ["--shards", "3", "--scope-field", "after.shop"]])
def test_the_recipes_for_debezium_keep_a_table_in_step(rig, shards):
    recipe = RECIPE if shards else manuals_recipe()
    rig.create_input(config={"cleanup.policy": "compact"})
    rig.produce(EVENTS)
    rig.run(*recipe, *shards)
    assert table(rig.records()) == {1: 11, 2: 21}
    assert not rig.rejected()

    # A row that has passed goes on passing, as a duplicate and in another scope, until a delete.
    moves = [
        *change("c", 4, "kettle", price=40, shop="b"),
        *change("c", 5, "kettle", price=50, shop="c"),
        *change("u", 2, "kettle", price=22, shop="a"),
        *change("u", 2, "kettle", price=23, shop="b"),
        *change("u", 2, "kettle", price=24, shop="c"),
    ]
    rig.produce(moves)
    killed = rig.start(*recipe, *shards, launcher=["tests.kafka.failing", "kill", "relay:5"])
    killed.process.wait(PATIENCE)
    rig.run(*recipe, *shards, state="b")
    scoped = {4: 40, 5: 50} if shards else {}
    assert table(rig.records()) == {1: 11, 2: 24, **scoped}
    rig.produce([*change("d", 2), *change("c", 2, "kettle", price=25, shop="a")])
    rig.run(*recipe, *shards)
    assert table(rig.records()) == {1: 11, **scoped}


@pytest.mark.parametrize("op", "td")
def test_a_truncate_or_delete_counts_before_its_own_partition_has_been_judged(rig, op):
    def at(partition, microsecond, event):
        event.value |= {"ts_us": microsecond, "source": {"table": "products"}}
        event.partition = partition
        return event

    rig.create_input(2)
    workers = [rig.start(*RECIPE, state=state).wait_until_ready() for state in "ab"]
    workers[0].wait_for_log("assigned", times=2)
    [own] = map(int, re.findall(r"partitions \[(\d)\]", workers[0].log)[-1:])
    rig.produce([at(1 - own, 1, *change("c", 1, "kettle", price=1))])
    rig.settle(*workers)
    workers[1].signal(signal.SIGSTOP)  # it has the removal's partition, but not the shard
    removal = [at(1 - own, 2, change("d", 1)[0]), Message(None, b'{"id": 1}', 1 - own)]
    if op == "t":
        late = at(1 - own, 1, *change("c", 3, "teapot", price=3))
        removal = [late, at(1 - own, 2, Message({"op": "t", "after": None}))]
    rig.produce(removal)
    rig.produce([at(own, 3, *change("c", 2, "kettle", price=2))])
    workers[0].wait_for(lambda: workers[0].metric("records_total"))
    workers[1].signal(signal.SIGCONT)
    rig.settle(*workers)
    rig.produce([at(own, 4, *change("c", 4, "teapot", price=4))])
    rig.settle(*workers)
    rows = [json.loads(each.value)["after"] for each in rig.records() if each.value]
    assert {row["id"] for row in rows if row} >= {1, 2, 4}
    assert not rig.rejected()


@pytest.mark.parametrize(("shards", "mode"), [(3, "feed"), (1, "filter")])
def test_the_library_run_and_the_worker_agree(rig, shards, mode):
    """The worker is killed after judging, so it asks about the records again."""
    rng, rows = random.Random(1), []
    for _ in range(400):
        body = text(rng.randrange(12)) + rng.choice(["", "", " more"])
        row = {"text": None if rng.random() < 0.1 else body, "site": rng.choice("aaabc")}
        rows.append({"id": str(rng.randrange(30)), **row})
    options = ["--upsert", "--scope-field", "site", "--mode", mode]
    with Deduplicator(upsert=True) as dedup:
        verdicts = [dedup.add(row["id"], row["text"], scope=row["site"]) for row in rows]
    expected = [row for row, verdict in zip(rows, verdicts, strict=True) if verdict.passes]
    assert sum(verdict.status != "duplicate" for verdict in verdicts) < len(expected) < len(rows)
    if mode == "feed":
        expected = [
            json.loads(feed_event(row["id"], v)) for row, v in zip(rows, verdicts, strict=True)
        ]

    content = "\n".join(map(json.dumps, rows)).encode()
    assert run(rig.folder, content, *options).records == expected
    rig.create_input()
    rig.produce(rows)
    options += ["--shards", shards]
    killed = rig.start(*options, launcher=["tests.kafka.failing", "kill", "relay:5"])
    assert killed.process.wait(PATIENCE) < 0
    rig.run(*options)
    assert rig.events() == expected
    if mode == "feed":
        changes = [header(record, "dedup-change") for record in rig.records()]
        assert changes == [verdict.change for verdict in verdicts]


def test_without_upsert_a_dropped_update_is_counted_and_the_way_out_named(rig):
    rig.create_input()
    rig.produce(EVENTS)
    worker = rig.start("--mode", "filter", "--text-field", "after.description").wait_until_ready()
    rig.settle(worker)
    worker.wait_for(lambda: worker.metric("dropped_updates_total") == 4)
    assert f"DROPPED AN UPDATE: {rig.input}:0:2" in worker.log
    assert "use --upsert" in worker.log


def test_in_a_feed_a_page_is_not_its_own_duplicate_and_one_taken_down_is_not_named(rig):
    rig.create_input()
    page = document("page", 1, site="s")
    rig.produce([page, page, Message(None, b"page"), document("mirror", 1, site="s")])
    rig.run("--mode", "feed", "--upsert", "--shards", "2", "--scope-field", "site")
    found = [(r.key, r.value and header(r, "dedup-status")) for r in rig.records()]
    assert found == [(b"page", "original")] * 2 + [(b"page", None), (b"mirror", "original")]
