"""Seeded streams of documents, and engines to run them through."""

import random
from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

from stream_dedup import Sketcher
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.rule import Rule

SKETCHER = Sketcher()
START = 1_700_000_000_000
DAY = 86_400_000


def words(rng, count):
    return [f"w{rng.randrange(10**9)}" for _ in range(count)]


def text(seed, count=100):
    return " ".join(words(random.Random(seed), count))


@dataclass
class Stream:
    ids: list
    sketches: object
    scopes: list
    times: list

    def __len__(self):
        return len(self.ids)

    def __getitem__(self, part):
        return Stream(self.ids[part], self.sketches[part], self.scopes[part], self.times[part])

    def through(self, engine):
        return engine.judge(self.ids, self.sketches, self.scopes, self.times)


def mixed_stream(seed, count, sketcher=SKETCHER):
    """New texts, repeats, edits, pages of one template and empties, at uneven times."""
    rng = random.Random(seed)
    template, documents, times, time = words(rng, 60), [], [], START
    for _ in range(count):
        kind = rng.choice(["new", "page", "page", "page", "repeat", "edit", "edit", "empty"])
        if kind == "page":
            document = template + words(rng, rng.randint(7, 14))
        elif kind == "new" or not documents:
            document = words(rng, rng.randint(1, 150))
        elif kind == "empty":
            document = []
        else:
            document = rng.choice(documents[-rng.choice([3, 30, 300]) :])
            if kind == "edit":
                document = document[rng.randint(0, 8) :] + words(rng, rng.randint(0, 8))
        documents.append(document)
        time += 2000 if rng.random() < 0.003 else rng.choice([0, 0, 1, 3])
        times.append(time - rng.choice([0, 0, 0, 400]))
    return Stream(
        [f"d{number}" for number in range(count)],
        sketcher.sketch_many(map(" ".join, documents)),
        [rng.choice([None] * 5 + ["other"]) for _ in documents],
        times,
    )


def plain_stream(seeds, times=None):
    """One text for each seed, a millisecond apart unless `times` says otherwise."""
    sketches = SKETCHER.sketch_many([text(seed, 8) for seed in seeds])
    times = [START + time for time in times or range(len(seeds))]
    return Stream([str(seed) for seed in seeds], sketches, [None] * len(seeds), times)


def open_engine(state, rule=None, sketcher=SKETCHER, memory=2**26, journal=False):
    recorded, rule = sketcher.describe(), rule or Rule()
    return Engine(
        sketcher.settings, rule, recorded=recorded, state=state, memory=memory, journal=journal
    )


@contextmanager
def miniature(segment=70, filter_bytes=2**20):
    """Shrinks the index's units, so that a short stream meets all that a long one does."""
    with (
        patch("stream_dedup.index.segments._SMALL_SEGMENT", segment),
        patch("stream_dedup.index.segments._FIRST_SLOTS", 16),
        patch("stream_dedup.index.segments.WORTH_CLOSING", segment // 2),
        patch("stream_dedup.index.store.WORTH_CLOSING", segment // 2),
        patch("stream_dedup.index.store._SPAN_ORIGINALS", segment + 11),
        patch("stream_dedup.index.store._SCAN_STEP", 13),
        patch("stream_dedup.index.segment._PART_ENTRIES", 300),
        patch("stream_dedup.index.segment._BLOCK_ENTRIES", 20),
        patch("stream_dedup.index.budget.Budget.filters", filter_bytes),
        patch("stream_dedup.index.budget.Budget.prefilter", filter_bytes // 10),
        patch("stream_dedup.dedup.matching._MOST_CANDIDATES", 40),
    ):
        yield
