"""The sample that chooses a document's shard."""

import random
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_dedup import Sketcher
from stream_dedup.dedup.batch import Batch, prepare
from stream_dedup.features._extract import PinnedDocuments
from stream_dedup.sketch._kernel import PATHS, Kernel
from tests.features.texts import texts
from tests.specification.sketch import route

weights = st.dictionaries(st.text(max_size=3), st.floats(1e-200, 1e200) | st.just(0))


def routes(documents):
    batch = Batch([""] * len(documents), documents=documents)
    return np.array(prepare(batch, Sketcher(), is_routed=True).routes, np.uint64)


@given(st.lists(texts | weights | st.none(), max_size=4), st.integers(0, 2**64 - 1))
def test_every_path_gives_the_route_of_the_specification(documents, seed):
    sketcher, found = Sketcher(seed=seed), np.empty(len(documents), np.uint64)
    for path in PATHS:
        pinned = PinnedDocuments(sketcher._extractor, documents)
        Kernel(sketcher.settings, path).sketch_documents(pinned, False, found)
        assert found.tolist() == [route(sketcher.weighted_set(each), seed) for each in documents]


@given(weights)
def test_order_and_scale_change_no_route(features):
    scaled = {name: 4 * weight for name, weight in reversed(features.items())}
    assert len(set(routes([features, scaled]))) == 1


@pytest.mark.parametrize("size", [2, 10, 100])
def test_a_pair_shares_a_route_at_least_as_often_as_it_is_similar(size):
    rng = random.Random(size)
    first = [{f"{n} {k}": rng.lognormvariate(0, 1) for k in range(size)} for n in range(3000)]
    second = [{name: w * rng.choice([0, 0.5, 2, *[1] * 9]) for name, w in a.items()} for a in first]
    similarity = np.mean(list(map(Sketcher().exact_similarity, first, second)))
    assert similarity - 0.02 < np.mean(routes(first) == routes(second)) < 0.95


def test_unrelated_documents_fill_the_shards_evenly():
    sizes = Counter((routes([f"story {n} ends {n}" for n in range(16_000)]) % 16).tolist())
    assert 880 < min(sizes.values()) <= max(sizes.values()) < 1120
