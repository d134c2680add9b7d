"""Topics whose records are updates and deletes."""

import json
import random
import re
import shlex
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from stream_dedup import Deduplicator
from stream_dedup.records.events import feed_event
from tests.files.running import run
from tests.kafka.corpus import document, text
from tests.kafka.driver import PATIENCE, Message
from tests.kafka.rig import header

pytestmark = pytest.mark.kafka

RECIPE = ["--headers-only", "--window", "forever", "--upsert", "--id-field", "kafka:key"]
RECIPE += ["--text-field", "after.description"]
MANUAL = Path(__file__).parents[2] / "docs/guides/change-stream.md"


def manuals_recipe():
    """The options of the manual's command for Debezium, but for where it runs."""
    [command] = re.findall(
        r"```sh\n(stream-dedup worker [^`]*--debezium.*?)```", MANUAL.read_text(), re.S
    )
    words = shlex.split(command.replace("\\\n", ""))
    return words[words.index("--headers-only") :]


def change(op, row, seed=None, **columns):
    """As Debezium writes it with JsonConverter and schemas.enable=false."""
    after = None if op == "d" else {"id": row, "description": text(seed), **columns}
    before = {"id": row} if op in "ud" else None
    key = json.dumps({"id": row}).encode()
    event = Message({"before": before, "after": after, "op": op, "ts_ms": 1}, key)
    return [event, Message(None, key)] if op == "d" else [event]


def distinct(clusters):
    """The ids that the manual's query keeps, of rows given as {id: cluster}."""
    [query] = re.findall(r"```sql\n(.*?)```", MANUAL.read_text(), re.S)
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("CREATE TABLE products (id, cluster)")
        db.executemany("INSERT INTO products VALUES (?, ?)", clusters.items())
        return {id for id, *_ in db.execute(query)}


def cluster_of(record):
    return dict(record.headers or ()).get("dedup-cluster")


def table(records):
    """{id: price} of one row of each cluster."""
    latest = {json.loads(each.key)["id"]: each for each in records}
    rows = {id: each for id, each in latest.items() if each.value}
    kept = distinct({id: cluster_of(each) for id, each in rows.items()})
    return {id: json.loads(rows[id].value)["after"]["price"] for id in kept}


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

    # A copy stands in for its original once that is deleted or rewritten.
    rig.produce([*change("d", 1), *change("c", 4, "teapot", price=40, shop="a")])
    killed = rig.start(*recipe, *shards, launcher=["tests.kafka.failing", "kill", "relay:5"])
    killed.process.wait(PATIENCE)
    rig.run(*recipe, *shards, state="b")
    assert table(rig.records()) == {2: 21, 3: 31}
    rig.produce(change("u", 2, "toaster", price=22, shop="b"))
    rig.run(*recipe, *shards)
    assert table(rig.records()) == {2: 22, 3: 31, 4: 40}


def test_rows_of_two_tables_may_have_one_key(rig):
    rig.create_input()
    rig.kafka.create(other := f"{rig.input}.other", 1)
    rig.produce(change("c", 7, "kettle"))
    rig.run(*manuals_recipe())
    rig.kafka.produce(
        other, [*change("c", 7, "teapot"), *change("c", 8, "teapot"), *change("d", 7)]
    )
    worker = rig.start(*manuals_recipe(), "--input", other).wait_until_ready()
    worker.wait_for(lambda: worker.metric("records_total") == 4)
    rig.produce(change("c", 9, "kettle"))
    rig.settle(worker)
    named = [dict(each.headers or ()).get("dedup-duplicate-of") for each in rig.records()]
    assert [*filter(None, named)] == [f"{other}/7".encode(), b"7"]


def test_the_mode_may_change_between_filter_and_tag_but_not_to_feed(rig):
    rig.create_input()
    rig.produce([document("a", 1), document("b", 1)])
    rig.run("--mode", "filter")
    rig.produce([document("c", 1)])
    rig.run("--mode", "tag", "--headers-only")
    assert [header(each, "dedup-status") for each in rig.records()] == ["original", "duplicate"]
    assert "--mode is filter there and feed here" in rig.start("--mode", "feed").failure()


def test_tag_mode_leaves_a_schema_envelope_untouched(rig):
    values = [{"schema": {"type": "struct"}, "payload": document("a", 1)}] * 2
    values.append({**values[0], "more": 1})
    rig.create_input()
    rig.produce(values)
    rig.run("--text-field", "payload.text")
    assert ["dedup" in each for each in rig.events()] == [False, False, True]
    assert header(rig.records()[1], "dedup-status") == "duplicate"


@pytest.mark.parametrize("shards", [3, 1])
def test_the_library_run_and_the_worker_agree(rig, shards):
    """The worker is killed after judging, so it asks about the records again."""
    rng, rows = random.Random(1), []
    for _ in range(400):
        body = text(rng.randrange(12)) + rng.choice(["", "", " more"])
        row = {"text": None if rng.random() < 0.1 else body, "site": rng.choice("aaabc")}
        rows.append({"id": str(rng.randrange(30)), **row})
    options = ["--upsert", "--scope-field", "site", "--mode", "feed"]
    with Deduplicator(upsert=True) as dedup:
        verdicts = [dedup.add(row["id"], row["text"], scope=row["site"]) for row in rows]
    assert all(verdict.passes for verdict in verdicts)
    expected = [json.loads(feed_event(row["id"], v)) for row, v in zip(rows, verdicts, strict=True)]

    content = "\n".join(map(json.dumps, rows)).encode()
    assert run(rig.folder, content, *options).records == expected
    rig.create_input()
    rig.produce(rows)
    options += ["--shards", shards]
    killed = rig.start(*options, launcher=["tests.kafka.failing", "kill", "relay:5"])
    assert killed.process.wait(PATIENCE) < 0
    rig.run(*options)
    assert rig.events() == expected
    changes = [header(record, "dedup-change") for record in rig.records()]
    assert changes == [verdict.change for verdict in verdicts]


def test_plain_filter_mode_passes_updates_and_deletes(rig):
    rig.create_input()
    page = {"id": "page", "after": {"description": text("page")}}
    edited = {"id": "page", "after": {"description": f"{text('page')} updated"}}
    rig.produce([*EVENTS, page, page, edited, page | {"__deleted": "true"}])
    rig.run("--mode", "filter", "--text-field", "after.description")
    assert len(rig.records()) == len(EVENTS) + 3


def test_in_a_feed_a_page_is_not_its_own_duplicate_and_one_taken_down_is_not_named(rig):
    rig.create_input()
    page = document("page", 1, site="s")
    rig.produce([page, page, Message(None, b"page"), document("mirror", 1, site="s")])
    rig.run("--mode", "feed", "--upsert", "--shards", "2", "--scope-field", "site")
    found = [(r.key, r.value and header(r, "dedup-status")) for r in rig.records()]
    assert found == [(b"page", "original")] * 2 + [(b"page", None), (b"mirror", "original")]
