"""A real table goes through real Debezium and the worker, and is rebuilt from the output."""

import json
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer

from ops.registry import Registry
from stream_dedup.records.debezium import UNAVAILABLE
from tests.dedup.streams import text
from tests.kafka.broker import require_java, shared_broker
from tests.kafka.debezium.services import connect, postgres
from tests.kafka.driver import Driver, wait_for
from tests.kafka.rig import Rig
from tests.kafka.test_changes import cluster_of, distinct

pytestmark = [pytest.mark.kafka, pytest.mark.timeout(600)]

PARTITIONS = 4
RECIPE = ["--headers-only", "--window", "forever", "--upsert", "--id-field", "kafka:key"]
SHORT = ["--headers-only", "--debezium", "--text-field", "description"]


def converters(settings):
    return {
        f"{part}.converter{name}": value
        for part in ("key", "value")
        for name, value in settings.items()
    }


def connectors(registry):
    plain = converters(
        {"": "org.apache.kafka.connect.json.JsonConverter", ".schemas.enable": False}
    )
    unwrap = {
        "transforms": "unwrap",
        "transforms.unwrap.type": "io.debezium.transforms.ExtractNewRecordState",
        "transforms.unwrap.delete.tombstone.handling.mode": "rewrite",
        "transforms.unwrap.add.fields": "source.lsn",  # only for this test to sort by
    }
    avro = {
        "": "io.apicurio.registry.utils.converter.AvroConverter",
        ".apicurio.registry.url": registry.url.replace("ccompat/v6", "registry/v2"),
        ".apicurio.registry.auto-register": True,
        ".apicurio.registry.as-confluent": True,
        ".apicurio.registry.use-id": "contentId",
        ".apicurio.registry.headers.enabled": False,
    }
    return {"plain": plain, "schemas": {}, "unwrap": plain | unwrap, "avro": converters(avro)}


def description(seed):
    """One in five is long enough for PostgreSQL to store it apart from its row."""
    return text(seed, 60 if seed % 5 else 1200)


def insert(ids, seeds):
    pairs = zip(ids, seeds, strict=True)
    rows = (f"({id}, '{description(seed)}', 'shop{seed % 3}', 1)" for id, seed in pairs)
    return f"insert into products values {', '.join(rows)};"


SNAPSHOT = f"""
create table products (id int primary key, description text not null, shop text, price int);
create publication everything for all tables;
{insert(range(200), range(200))} {insert(range(200, 220), range(20))}
"""
STEPS = {
    "prices": "update products set price = 2;",
    "copies of long rows": insert(range(220, 224), [20, 25, 30, 35]),
    "an edit makes a copy": "update products set price = 3, (description, shop) = "
    "(select description, shop from products where id = 41) where id = 42;",
    "its next update": "update products set price = 4 where id = 42;",
    "keys": "update products set id = id + 10000;",
    "prices again": "update products set price = price + 10;",
    "deletes": "delete from products where id between 10100 and 10139;",
    "deleted texts return": insert(range(300, 340), range(100, 140)),
    "delete and load at once": "with gone as (delete from products where id < 400 returning *) "
    "insert into products select id + 500, description || '', shop, price from gone;",
    "truncate and load": f"begin; truncate products; {insert(range(400, 460), range(60))} commit;",
    "copies after the load": insert(range(460, 470), range(10)),
}


@dataclass
class Source:
    """`tables` has the log's position and the table after each step."""

    kafka: Driver
    registry: Registry
    tables: dict
    live: Rig = None

    def decoded(self, data):
        if data[0] == 0:
            return avro_reader(self.registry.url)(data, None)
        value = json.loads(data)
        return value.get("payload", value)

    def table(self, topic, until):
        """{id: (price, cluster)}, as a sink would have it. The log orders the partitions."""
        events, rows = [], {}
        for record in self.kafka.read(topic):
            if record.value:
                event = self.decoded(record.value)
                if "__deleted" in event:
                    row = None if event["__deleted"] == "true" else event
                    event = {"source": {"lsn": event["__source_lsn"]}, "after": row}
                id = record.key and self.decoded(record.key)["id"]
                events.append((event, id, cluster_of(record)))
        for event, id, cluster in sorted(events, key=lambda each: each[0]["source"]["lsn"]):
            if event["source"]["lsn"] > until:
                break
            if id is None:
                rows.clear()
            elif event["after"]:
                rows[id] = event["after"]["price"], cluster
            else:
                rows.pop(id, None)
        return rows


@cache
def avro_reader(url):
    return AvroDeserializer(SchemaRegistryClient({"url": url}))


def topic_of(connector):
    return f"{connector}.public.products"


def steps_of(source, connector):
    """The unwrap transform discards a truncate, so its readers cannot follow the table past one."""
    steps = list(source.tables)
    return steps[: steps.index("truncate and load")] if connector == "unwrap" else steps


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    require_java()
    folder = tmp_path_factory.mktemp("debezium")
    with ExitStack() as stack:
        kafka = stack.enter_context(Driver(shared_broker().address))
        source = Source(kafka, stack.enter_context(Registry(folder)), {})
        settings = connectors(source.registry)
        for name in settings:
            kafka.create(topic_of(name), PARTITIONS)
        source.live = stack.enter_context(Rig(kafka, folder / "live"))
        source.live.input = topic_of("plain")
        options = [*RECIPE, "--text-field", "after.description"]
        options += ["--shards", "3", "--scope-field", "after.shop"]
        workers = [source.live.start(*options, state=state) for state in "ab"]

        with postgres() as database:
            database.sql(SNAPSHOT)
            with connect(folder, kafka.address, database, settings):
                for step, statements in {"snapshot": "", **STEPS}.items():
                    database.sql(statements)
                    rows = database.sql("select id, md5(description), price from products")
                    [[end]] = database.sql("select pg_current_wal_insert_lsn() - '0/0' - 1")
                    source.tables[step] = int(end), {int(id): (t, int(p)) for id, t, p in rows}
                    wait_for_delivery(source, settings, step)
                    source.live.settle(*workers)
        for worker in workers:
            worker.stop()
        yield source


def wait_for_delivery(source, connectors, step):
    end, table = source.tables[step]
    prices = {id: (price, None) for id, (_, price) in table.items()}
    for name in connectors:
        if name != "unwrap" or "truncate and load" not in source.tables:
            wait_for(lambda n=name: source.table(topic_of(n), end) == prices, f"{step} in {name}")


def assert_every_text_has_a_row(source, rig, steps):
    assert not rig.rejected()
    for step in steps:
        end, table = source.tables[step]
        rebuilt = source.table(rig.output, end)
        assert {id: row[0] for id, row in rebuilt.items()} == {
            id: row[1] for id, row in table.items()
        }
        kept = distinct({id: cluster for id, (_, cluster) in rebuilt.items()})
        texts = {text for text, _ in table.values()}
        assert {table[id][0] for id in kept} == texts, step
        # A change of key is in doubt, so copies may be kept between that and the truncate.
        if step in ("snapshot", "prices", "copies of long rows", "copies after the load"):
            assert len(kept) == len(texts) < len(table), step


def test_debezium_sends_what_the_worker_expects(source):
    plain, unwrapped = (source.kafka.read(topic_of(name)) for name in ("plain", "unwrap"))
    for records in plain, unwrapped:
        moves = [each for each in records if "__debezium.oldkey" in dict(each.headers)]
        assert any(UNAVAILABLE.encode() in each.value for each in moves)
    assert [sum(not each.key for each in records) for records in (plain, unwrapped)] == [1, 0]


def test_the_released_recipe_with_two_workers_and_three_shards_as_the_table_changes(source):
    assert_every_text_has_a_row(source, source.live, source.tables)


@pytest.mark.parametrize(
    ("connector", "options"),
    [
        ("plain", [*RECIPE, "--text-field", "after.description"]),
        ("schemas", [*RECIPE, "--text-field", "payload.after.description"]),
        ("avro", [*RECIPE, "--text-field", "after.description"]),
        ("unwrap", [*RECIPE, "--text-field", "description"]),
        ("schemas", [*SHORT, "--shards", "2", "--scope-field", "shop"]),
        ("avro", SHORT),
        ("unwrap", SHORT),
    ],
)
def test_a_backlog(source, connector, options, tmp_path):
    if connector == "avro":
        options = [*options, "--value-format", "registry", "--schema-registry", source.registry.url]
    with Rig(source.kafka, tmp_path) as rig:
        rig.input = topic_of(connector)
        rig.run(*options)
        assert_every_text_has_a_row(source, rig, steps_of(source, connector))


def test_a_feed_has_the_keys_values_as_ids_and_knows_that_a_price_is_not_the_text(source, tmp_path):
    with Rig(source.kafka, tmp_path) as rig:
        rig.input = topic_of("schemas")
        rig.run(*SHORT, "--mode", "feed")
        events = [json.loads(each.value) for each in rig.records() if each.value]
    texts = {str(id): t for _, table in source.tables.values() for id, (t, _) in table.items()}
    for event in events:
        assert event["status"] != "duplicate" or texts[event["id"]] == texts[event["duplicate_of"]]
    long_row = [each for each in events if each["id"] in ("50", "10050") and each["cluster"]]
    assert [each["change"] for each in long_row if each["id"] == "50"] == ["new", "unchanged"]
    assert [each["change"] for each in long_row if each["id"] != "50"] == ["new", "unchanged"]
    assert len({each["cluster"] for each in long_row}) == 1
