"""Without a scope, a document's content chooses its shard."""

import resource

import pytest
from click.testing import CliRunner

from stream_dedup.cli.main import cli
from stream_dedup.dedup.engine import Engine
from stream_dedup.index.index import summarise
from tests.kafka.corpus import VersionedCorpus, document
from tests.kafka.driver import Message

pytestmark = pytest.mark.kafka

SHARDS = "--shards", "4"


def test_every_shard_gets_its_share_and_every_exact_repeat_is_found(rig):
    rig.create_input(2)
    rig.produce([document(f"d{n}", n % 400) for n in range(800)])
    worker = rig.start(*SHARDS).wait_until_ready()
    rig.settle(worker)
    verdicts = rig.verdicts()
    for n in range(400):
        pair = [verdicts[f"d{each}"]["duplicate_of"] for each in (n, n + 400)]
        assert pair in ([None, f"d{n}"], [f"d{n + 400}", None])
    sizes = [summarise(rig.folder / "a" / f"shard-{n}").originals for n in range(4)]
    assert sum(sizes) == 400 and min(sizes) > 70
    skew = max(sizes) / 100
    assert worker.metric("shard_skew") == skew
    assert f"The fullest has {skew:.2f} times" in worker.get("/")[1]
    described = CliRunner().invoke(cli, ["inspect", "--state", rig.folder / "a"]).stdout
    assert f"largest shard   {skew:.2f} times the mean" in described


def test_a_pipeline_keeps_its_way_of_choosing_shards(rig):
    rig.create_input()
    rig.run(*SHARDS)
    failure = rig.start(*SHARDS, "--scope-field", "site").failure()
    assert "--shards is 4 by content there and 4 here" in failure


def test_versions_move_between_shards(rig):
    corpus = VersionedCorpus(rows=60)
    rig.create_input(2)
    rig.produce([each for each in corpus.take(1500) if "serial" in each.value])
    corpus.family_of.clear()
    rig.run(*SHARDS, "--upsert")
    corpus.check_events(rig.events())


def test_a_shard_stores_nothing_for_an_id_that_it_has_never_held(rig):
    def change(op, id, text):
        row = {"before" if op == "d" else "after": {"id": id, "text": text}}
        return Message({"op": op, "source": {"table": "t"}, **row}, b'{"id": "%b"}' % id.encode())

    story, omitted = document("", 1)["text"], "__debezium_unavailable_value"
    rig.create_input()
    events = [("c", "a", story), ("u", "a", omitted), ("c", "b", story), ("d", "a", None)]
    events += [("u", "unknown", omitted), ("d", "unknown", None)]
    rig.produce([change(*each) for each in events])
    rig.run(*SHARDS, "--debezium")
    assert [(each["dedup"]["status"], each["dedup"]["change"]) for each in rig.events()] == [
        ("original", "new"),
        ("original", "unchanged"),
        ("duplicate", "new"),
        ("empty", "changed"),
        ("empty", "new"),
        ("empty", "new"),
    ]
    ends = []
    for folder in (rig.folder / "a").glob("shard-*"):
        with Engine.open_as_stored(folder, 2**24) as engine:
            ends.append(engine._index().manifest.end)
    assert sorted(map(bool, ends)) == [False, False, False, True]


def test_one_worker_runs_64_shards_although_it_starts_with_a_low_limit_of_open_files(rig):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (512, 4096))

    rig.create_input()
    rig.produce([document(f"d{n}", n % 500) for n in range(1000)])
    rig.run("--shards", "64", preexec_fn=limit_files)
    assert [each["duplicate_of"] for each in rig.verdicts().values()][499:501] == [None, "d0"]
