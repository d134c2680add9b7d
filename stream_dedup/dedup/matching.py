"""Judges a batch against the index, and says what that would change, without changing it.

Three steps: search the segments for candidates, read those, and run the compiled rule over them.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from operator import attrgetter

import msgspec
from xxhash import xxh3_64_intdigest

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.clock import wall_clock
from stream_dedup.dedup.rule import Rule, choose_margin
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.index._native import Action, Matcher, Original, Timeline
from stream_dedup.index.index import Index, Update
from stream_dedup.index.manifest import Clock
from stream_dedup.sketch.settings import SketchSettings

# A large batch is judged in steps, and these bound the memory that one takes.
_MOST_PROBES = 2**16
_MOST_CANDIDATES = 2**14

_TIME = attrgetter("time")


class Step(msgspec.Struct, gc=False):
    """Some of a batch's documents, judged."""

    ids: Sequence[str]
    times: list[int]
    verdicts: list[Verdict]
    update: Update
    timeline: Timeline
    crowded: int
    previous: list[int]
    """Under upsert, the fingerprint of the original that each id had, or zero."""


class Matching:
    """Applies one rule."""

    def __init__(self, settings: SketchSettings, rule: Rule) -> None:
        self._window, self._reindex_after = rule.window_ms or 0, rule.reindex_after
        self._matcher = Matcher(
            rule,
            choose_margin(settings, rule.threshold),
            choose_margin(settings, rule.search_threshold),
            Verdict,
        )

    def steps(
        self,
        index: Index,
        batch: Batch,
        actions: list[Action] | None = None,
        versions: list[bytes | None] | None = None,
        *,
        remember: bool,
    ) -> Iterator[Step]:
        """Apply each step's update before asking for the next.

        Without `remember`, each document is judged as if it were the only one, and there is
        nothing to apply. Under upsert, `actions` and `versions` are as `Matcher.judge` takes them.
        """
        manifest, upsert = index.manifest, actions is not None
        most = count = _MOST_PROBES // index.keys.most_per_search or 1
        done = 0
        while done < len(batch.ids):
            part = batch.part(done, done + count)
            assert part.sketches is not None and part.times is not None
            ids = [id.encode("utf-8", "surrogatepass") for id in part.ids]
            timeline = self.timeline(index, part.times, in_turn=remember)
            first_live = index.store.first_after(timeline.index_cutoffs)
            search = index.search(part.sketches, hashes(part.scopes, len(ids)), first_live)
            numbers = search.candidates(upsert)
            if upsert:
                numbers = sorted({*numbers, *index.find_ids(ids)})
            if len(numbers) > _MOST_CANDIDATES and len(ids) > 1:
                count = max(1, len(ids) * _MOST_CANDIDATES // (2 * len(numbers)))
                continue

            candidates, last_seen = self._read(index, numbers) if numbers else ([], [])
            verdicts, added, renewals, deletions, crowded, previous = self._matcher.judge(
                search,
                timeline,
                ids,
                hashes(part.sources, len(ids)),
                numbers,
                candidates,
                last_seen,
                manifest.end,
                remember,
                actions and actions[done : done + count],
                versions and versions[done : done + count],
            )
            # None, unless this step alone lasts longer than the window.
            expired = bisect_right(added, timeline.index_cutoffs[-1], key=_TIME)
            clock = Clock(timeline.now, timeline.started, timeline.cutoff)
            update = Update(
                manifest.end, added, renewals, deletions, clock, first_live[-1] + expired
            )
            yield Step(part.ids, part.times, verdicts, update, timeline, crowded, previous)
            done, count = done + len(ids), most

    def timeline(self, index: Index, times: list[int], *, in_turn: bool) -> Timeline:
        clock = index.manifest.clock
        return Timeline(clock, times, wall_clock(), self._window, self._reindex_after, in_turn)

    def _read(self, index: Index, numbers: list[int]) -> tuple[list[Original], list[int]]:
        """The candidates, and when each was last seen."""
        candidates = index.read(numbers)
        last_seen = [each.time for each in candidates]
        # Even without renewal: an earlier run may have renewed what would have expired by now.
        # And upsert indexes entries again, with the time at which they were last seen.
        manifest = index.manifest
        may_be_older = self._window and manifest.upserts.count
        if self._reindex_after or may_be_older or last_seen[0] <= manifest.clock.cutoff:
            last_seen = index.renewals.get(numbers, otherwise=last_seen)
        return candidates, last_seen


def hashes(names: Sequence[str | None] | None, count: int) -> list[int]:
    """Scopes or sources as the index has them, with zero for none."""
    if names is None:
        return [0] * count
    return [
        0 if name is None else xxh3_64_intdigest(name.encode("utf-8", "surrogatepass"))
        for name in names
    ]
