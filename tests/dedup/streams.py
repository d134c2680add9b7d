"""Seeded streams of documents, and engines to run them through."""

import random
import struct
from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

from stream_dedup import Sketcher
from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.rule import Rule
from stream_dedup.features.document import Page
from stream_dedup.sketch.parts import Part
from stream_dedup.sketch.sketches import join_rows

SKETCHER, GUARDED = Sketcher(), Sketcher(require="facts")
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
    sources: list | None = None

    def __len__(self):
        return len(self.ids)

    def __getitem__(self, part):
        columns = self.ids, self.sketches, self.scopes, self.times
        return Stream(*(each[part] for each in columns), self.sources and self.sources[part])

    def through(self, engine):
        return engine.judge(Batch(self.ids, self.sketches, self.scopes, self.times, self.sources))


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
    if seed % 3 == 1:  # a mistyped year, and a stretch that is sorted newest first
        times[count // 5] += 365 * DAY
        times[count // 2 : -count // 4] = times[count // 2 : -count // 4][::-1]
    return Stream(
        [f"d{number}" for number in range(count)],
        sketcher.sketch_many(as_pages(seed, map(" ".join, documents))),
        [rng.choice([None] * 5 + ["other"]) for _ in documents],
        times,
    )


def guarded_stream(seed, count):
    """A changing stream with the guard's tables, but for a few records, as from an older state."""
    stream, rng = changing_stream(seed, count, GUARDED), random.Random(seed)
    plain = changing_stream(seed, count).sketches
    pairs = zip(stream.sketches, plain, strict=True)
    stream.sketches = join_rows(SKETCHER.settings, [pair[rng.random() < 0.1].row for pair in pairs])
    return stream


def ranked_stream(seed, count):
    """A guarded stream in which most records have a rank, and a few are forced."""
    stream, rng, parts = guarded_stream(seed, count), random.Random(seed), {None: b""}
    for source in stream.sources:  # a retry has the same
        rank = struct.pack("<Bd", Part.RANK, rng.randrange(6))
        parts.setdefault(source, rng.choice([b"", bytes([Part.FORCED]), *[rank] * 8]))
    rows = [a.row + parts[b] for a, b in zip(stream.sketches, stream.sources, strict=True)]
    stream.sketches = join_rows(SKETCHER.settings, rows)
    return stream


def as_pages(seed, texts):
    """A fifth of the texts become pages, under a few headings and on a few sites."""
    rng, headings, sites = random.Random(seed), ["red dress", "blue dress", "hat"], ["a", "b", ""]
    return [
        Page([(each, 1)], rng.choice(headings), rng.choice(sites)) if rng.random() < 0.2 else each
        for each in texts
    ]


def changing_stream(seed, count, sketcher=SKETCHER):
    """Some ids have many versions, and now and then it rewinds to earlier records."""
    rng, base, order = random.Random(seed), mixed_stream(seed, count, sketcher), []
    ids = [f"d{rng.randrange(rng.choice([4, 60] + [10**9] * 12))}" for _ in range(count)]
    for at in range(1, count):
        if base.sketches[at] == base.sketches[at - 1] or rng.random() < 0.04:
            ids[at] = ids[at - 1]
    for at in range(count):
        order.append(at)
        if rng.random() < 0.02:
            order += range(max(0, at - rng.randint(0, 25)), at)
    order = order[:count]
    return Stream(
        [ids[at] for at in order],
        join_rows(sketcher.settings, [base.sketches[at].row for at in order]),
        [base.scopes[at] for at in order],
        [base.times[at] for at in order],
        [f"topic:0:{at}" if at % 5 else None for at in order],
    )


def plain_stream(seeds, times=None):
    """One text for each seed, a millisecond apart unless `times` says otherwise."""
    sketches = SKETCHER.sketch_many([text(seed, 8) for seed in seeds])
    times = [START + time for time in times or range(len(seeds))]
    return Stream([str(seed) for seed in seeds], sketches, [None] * len(seeds), times)


def open_engine(state, rule=None, sketcher=SKETCHER, memory=2**26, **options):
    recorded, rule = sketcher.describe(), rule or Rule()
    options["adopted"] = {"page-method"}
    return Engine(sketcher.settings, rule, recorded=recorded, state=state, memory=memory, **options)


def contents(folder):
    """Changes if anything in the folder is written, even with the same bytes."""
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in [folder, *folder.rglob("*")]
    }


@contextmanager
def miniature(segment=70, filter_bytes=2**20, chunk_bytes=512, low_bits=24, pace=3):
    """Shrinks the index's units, so that a short stream meets all that a long one does.

    `chunk_bytes` and `low_bits` are part of the format: a state must be opened with those it was
    written with. The slow `pace` leaves merges unfinished for many commits.
    """
    with (
        patch("stream_dedup.index.segments._LARGEST_OPEN", segment),
        patch("stream_dedup.index.segments._SMALLEST_TABLE", 1),
        patch("stream_dedup.index.segments.WORTH_CLOSING", segment // 2),
        patch("stream_dedup.index.sealed._PART_ENTRIES", 300),
        patch("stream_dedup.index.sealed._KEYS_AT_ONCE", 50),
        patch("stream_dedup.index.sealed._BLOCK_ENTRIES", 20),
        patch("stream_dedup.index.sealed._LOW_BITS", low_bits),
        patch("stream_dedup.index.segments._FILE_ENTRIES", 900),
        patch("stream_dedup.index.segments._PACE", pace),
        patch("stream_dedup.index.originals.WORTH_CLOSING", segment // 2),
        patch("stream_dedup.index.originals._SMALL_SPAN", segment + 11),
        patch("stream_dedup.index.originals._SCAN_STEP", 13),
        patch("stream_dedup.index.liveness._CHUNK_BYTES", chunk_bytes),
        patch("stream_dedup.index.sizing.Budget.bloom_filters", filter_bytes),
        patch("stream_dedup.index.sizing.Budget.prefilter", filter_bytes // 10),
        patch("stream_dedup.dedup.matching._MOST_CANDIDATES", 40),
    ):
        yield


def rounds_of(count):
    """So many documents move the watermark."""
    return patch("stream_dedup.dedup.reclaiming.ROUND", count)


def nameless(sketches, *columns):
    """A batch for `Engine.check`."""
    return Batch([""] * len(sketches), sketches, *columns)
