"""Judges a batch against the index, and says what it would change, without changing it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup._matcher import EMPTY, ORIGINAL, Matcher
from stream_dedup.dedup.clock import Ticks, advance, wall_clock
from stream_dedup.dedup.margin import Margin
from stream_dedup.dedup.rule import Rule
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.index.index import Index, Update
from stream_dedup.index.originals import Originals

# These bound the memory that a batch takes.
_MOST_PROBES = 2**16
_MOST_CANDIDATES = 2**14

_EMPTY = Verdict("empty")


@dataclass(frozen=True)
class Columns:
    ids: Sequence[str]
    sketches: NDArray[np.uint8]
    scopes: NDArray[np.uint64]
    times: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, part: slice) -> "Columns":
        return Columns(self.ids[part], self.sketches[part], self.scopes[part], self.times[part])


@dataclass(frozen=True)
class Judgement:
    verdicts: list[Verdict]
    update: Update
    ticks: Ticks
    crowded: int


def judge_some(index: Index, batch: Columns, rule: Rule, margin: Margin) -> Judgement:
    """Judges as many of the first documents as fit in memory together, and at least one."""
    count = max(1, _MOST_PROBES // index.keys.most_per_search)
    while True:
        batch = batch[:count]
        ticks = advance(index.manifest.clock, batch.times, rule, wall_clock())
        search = index.search(batch.sketches, batch.scopes, ticks.index_cutoffs)
        numbers = search.candidates(index.prefilter)
        if len(numbers) <= _MOST_CANDIDATES or len(batch) == 1:
            break
        count = max(1, len(batch) * _MOST_CANDIDATES // (2 * len(numbers)))

    candidates = index.read(numbers)
    seen = candidates.times.tolist()
    if ticks.reenter_after:
        seen = index.renewals.get(numbers, otherwise=seen)
    matcher = Matcher(index.keys, index.prefilter, search, numbers, candidates.rows, seen, margin)
    matcher.judge(batch.sketches, batch.scopes, ticks, index.manifest.end)

    pool_ids = _pool_ids(matcher, candidates.ids, batch.ids)
    added = Originals(matcher.pool[len(numbers) : matcher.size], pool_ids[len(numbers) :])
    update = Update(
        index.manifest.end,
        added,
        _renewals(matcher, numbers, seen, added, index.manifest.end) if ticks.reenter_after else {},
        ticks.clock,
        # The second term is zero unless the batch alone lasts longer than the window.
        int(search.horizons[-1] + added.times.searchsorted(ticks.index_cutoffs[-1], "right")),
    )
    return Judgement(_verdicts(matcher, pool_ids), update, ticks, matcher.crowded)


def _pool_ids(
    matcher: Matcher, candidate_ids: list[bytes], batch_ids: Sequence[str]
) -> list[bytes]:
    sources = matcher.sources[: matcher.size - len(candidate_ids)]
    ids = candidate_ids + [batch_ids[i].encode("utf-8", "surrogatepass") for i in sources.tolist()]
    # An original that was entered again keeps its own id, not that of its duplicate.
    matches = matcher.matches[sources]
    for place in (matches != ORIGINAL).nonzero()[0].tolist():
        ids[len(candidate_ids) + place] = ids[matches[place]]
    return ids


def _renewals(
    matcher: Matcher, numbers: list[int], seen: list[int], added: Originals, end: int
) -> dict[int, int]:
    members = zip(
        [*numbers, *range(end, end + len(added))],
        seen + added.times.tolist(),
        matcher.seen[: matcher.size].tolist(),
        strict=True,
    )
    return {number: after for number, before, after in members if after != before}


def _verdicts(matcher: Matcher, pool_ids: list[bytes]) -> list[Verdict]:
    clusters = matcher.clusters.byteswap().tobytes().hex(" ", 8).split()
    verdicts = [Verdict("original", None, None, cluster) for cluster in clusters]
    others = (matcher.matches != ORIGINAL).nonzero()[0]
    matches, similarities = matcher.matches[others].tolist(), matcher.similarities[others].tolist()
    for i, match, similarity in zip(others.tolist(), matches, similarities, strict=True):
        if match == EMPTY:
            verdicts[i] = _EMPTY
        else:
            original = pool_ids[match].decode("utf-8", "surrogatepass")
            verdicts[i] = Verdict("duplicate", original, similarity, clusters[i])
    return verdicts
