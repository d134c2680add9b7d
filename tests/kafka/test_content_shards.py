"""Without a scope, a document's content chooses its shard."""

import pytest

from stream_dedup.index.index import summarise
from tests.kafka.corpus import VersionedCorpus, document

pytestmark = pytest.mark.kafka

SHARDS = "--shards", "4"


def test_every_shard_gets_its_share_and_every_exact_repeat_is_found(rig):
    rig.create_input(2)
    rig.produce([document(f"d{n}", n % 400) for n in range(800)])
    rig.run(*SHARDS)
    verdicts = rig.verdicts()
    for n in range(400):
        pair = [verdicts[f"d{each}"]["duplicate_of"] for each in (n, n + 400)]
        assert pair in ([None, f"d{n}"], [f"d{n + 400}", None])
    sizes = [summarise(rig.folder / "a" / f"shard-{n}").originals for n in range(4)]
    assert sum(sizes) == 400 and min(sizes) > 70


def test_versions_move_between_shards(rig):
    corpus = VersionedCorpus(rows=60)
    rig.create_input(2)
    rig.produce([each for each in corpus.take(1500) if "serial" in each.value])
    corpus.family_of.clear()
    rig.run(*SHARDS, "--upsert")
    corpus.check_events(rig.events())
