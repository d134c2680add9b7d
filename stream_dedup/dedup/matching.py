"""Judges a batch against the index, and says what that would change, without changing it.

Three steps: search the segments for candidates, read those, and run the compiled rule over them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup.clock import Timeline, advance
from stream_dedup.dedup.rule import Margin, Rule
from stream_dedup.dedup.verdict import ContainedVerdict, Verdict
from stream_dedup.index._native import EMPTY, ORIGINAL, Matcher, Search
from stream_dedup.index.index import Index, Update
from stream_dedup.index.originals import Originals

# A large batch is judged in steps, and these bound the memory that one takes.
_MOST_PROBES = 2**16
_MOST_CANDIDATES = 2**14

_EMPTY = Verdict("empty")


@dataclass(frozen=True)
class Columns:
    """A batch of documents. Scopes and sources are hashes, with zero for none."""

    ids: Sequence[str]
    sketches: NDArray[np.uint8]
    scopes: NDArray[np.uint64]
    times: NDArray[np.int64]
    sources: NDArray[np.uint64]

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, part: slice) -> "Columns":
        columns = self.sketches, self.scopes, self.times, self.sources
        return Columns(self.ids[part], *(column[part] for column in columns))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Step:
    """Some of a batch's documents, judged."""

    columns: Columns
    verdicts: list[Verdict]
    update: Update
    timeline: Timeline
    crowded: int


def judge_in_steps(
    index: Index, batch: Columns, rule: Rule, margins: Sequence[Margin], *, remember: bool
) -> Iterator[Step]:
    """Apply each step's update before asking for the next.

    Without `remember`, each document is judged as if it were the only one, and there is nothing to
    apply. `margins` are those of the rule's threshold and of its search threshold.
    """
    upsert = rule.upsert and remember
    most = count = max(1, _MOST_PROBES // index.keys.most_per_search)
    done = 0
    while done < len(batch):
        columns = batch[done : done + count]
        ids = [id.encode("utf-8", "surrogatepass") for id in columns.ids]
        timeline = advance(index.manifest.clock, columns.times, rule, in_turn=remember)
        search = index.search(columns.sketches, columns.scopes, _first_live(index, timeline))
        numbers = search.candidates(index.prefilter, in_full_buckets=upsert)
        if upsert:
            numbers = sorted({*numbers, *index.find_ids(ids)})
        if len(numbers) > _MOST_CANDIDATES and len(columns) > 1:
            count = max(1, len(columns) * _MOST_CANDIDATES // (2 * len(numbers)))
            continue

        candidates = index.read(numbers)
        last_seen = candidates.times.tolist()
        # Even without renewal: an earlier run may have renewed what would have expired by now.
        if rule.reindex_after or (last_seen and last_seen[0] <= index.manifest.clock.cutoff):
            last_seen = index.renewals.get(numbers, otherwise=last_seen)

        matcher = Matcher(index, search, numbers, candidates, last_seen, rule, margins)
        ids = candidates.ids + ids
        if upsert:
            firsts: dict[bytes, int] = {}
            matcher.upsert_by(np.array([firsts.setdefault(id, at) for at, id in enumerate(ids)]))
        matcher.judge(columns, timeline, remember)

        ids = [ids[name] for name in matcher.names[: matcher.size].tolist()]
        update = _update(index, matcher, ids, numbers, last_seen, search, timeline, rule)
        yield Step(columns, _verdicts(matcher, ids), update, timeline, matcher.crowded)
        done, count = done + len(columns), most


def _first_live(index: Index, timeline: Timeline) -> NDArray[np.int64]:
    order = timeline.index_cutoffs.argsort(kind="stable")
    first_live = np.empty_like(order)
    first_live[order] = index.store.first_after(timeline.index_cutoffs[order])
    return first_live


def _update(
    index: Index,
    matcher: Matcher,
    ids: list[bytes],
    numbers: list[int],
    last_seen: list[int],
    search: Search,
    timeline: Timeline,
    rule: Rule,
) -> Update:
    """`ids` are those of the matcher's rows. `numbers` and `last_seen` are the candidates'."""
    end, new = index.manifest.end, slice(len(numbers), matcher.size)
    added = Originals(matcher.rows[new], ids[new], matcher.sources[new])
    renewals, deletions = {}, []
    if rule.reindex_after or rule.upsert:
        numbered = np.array([*numbers, *range(end, end + len(added))], np.int64)
        before, after = last_seen + added.times.tolist(), matcher.last_seen[: matcher.size]
        renewed = after != before
        renewals = dict(zip(numbered[renewed].tolist(), after[renewed].tolist(), strict=True))
        deletions = numbered[matcher.deleted.nonzero()].tolist()
    # The second term is zero unless this step alone lasts longer than the window.
    first_live = search.first_live[-1] + added.times.searchsorted(
        timeline.index_cutoffs[-1], "right"
    )
    return Update(end, added, renewals, deletions, timeline.clock, int(first_live))


def _verdicts(matcher: Matcher, ids: list[bytes]) -> list[Verdict]:
    clusters = matcher.clusters.byteswap().tobytes().hex(" ", 8).split()
    verdicts = [Verdict("original", None, None, cluster) for cluster in clusters]
    others = (matcher.matches != ORIGINAL).nonzero()[0]
    findings = (
        each[others].tolist() for each in (matcher.matches, matcher.similarities, matcher.shares)
    )
    for i, row, similarity, share in zip(others.tolist(), *findings, strict=True):
        if row == EMPTY:
            verdicts[i] = _EMPTY
            continue
        original = ids[row].decode("utf-8", "surrogatepass")
        if share:
            verdicts[i] = ContainedVerdict("duplicate", original, similarity, clusters[i], share)
        else:
            verdicts[i] = Verdict("duplicate", original, similarity, clusters[i])
    return verdicts
