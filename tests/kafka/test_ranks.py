"""The best copy wins in a pipeline too, whichever worker holds the shard."""

import json
import shutil

import pytest

from tests.kafka.corpus import document
from tests.kafka.rig import header

pytestmark = pytest.mark.kafka

RANKED = "--rank-field", "rank"


def test_the_feed_makes_a_replaced_document_a_duplicate(rig):
    rig.create_input()
    rig.produce([document("blog", 1), document("wire", 1, rank=2), document("paper", 1, rank=1)])
    rig.run("--mode", "feed", *RANKED)
    events = [(r.key, json.loads(r.value)) for r in rig.records()]
    assert [(key, e["id"], e["duplicate_of"], e.get("replaces")) for key, e in events] == [
        (b"blog", "blog", None, None),
        (b"wire", "wire", None, "blog"),
        (b"blog", "blog", "wire", None),
        (b"paper", "paper", "wire", None),
    ]


def test_a_replay_on_a_rebuilt_index_passes_the_same_records(rig):
    rig.create_input()
    ranks = {"blog": 1, "wire": 3, "paper": 2, "agency": 4}
    rig.produce([document(id, 1, rank=rank) for id, rank in ranks.items()])
    rig.run("--mode", "filter", *RANKED)
    shutil.rmtree(rig.folder / "a")
    rig.kafka.move_offsets(rig.name, {(rig.input, 0): 0})
    rig.run("--mode", "filter", *RANKED)
    passed = [
        (json.loads(r.value)["id"], dict(r.headers).get("dedup-replaces")) for r in rig.records()
    ]
    assert passed == [("blog", None), ("wire", b"blog"), ("agency", b"wire")] * 2
    named = [header(each, "dedup-duplicate-of") for each in rig.kafka.read(rig.dropped)]
    assert named == ["wire", "agency"]
