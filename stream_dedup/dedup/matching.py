"""Judges a batch against the index, and says what that would change, without changing it.

Three steps: search the segments for candidates, read those, and run the compiled rule over them.
"""

from collections.abc import Iterator, Sequence

import msgspec
from xxhash import xxh3_64_intdigest

from stream_dedup.dedup import reclaiming
from stream_dedup.dedup.batch import Batch, wall_clock
from stream_dedup.dedup.rule import Rule, choose_margin
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.index._native import Action, Matcher, Original, Timeline
from stream_dedup.index.index import Index, Update
from stream_dedup.sketch.settings import SketchSettings

# A large batch is judged in steps, and these bound the memory that one takes.
_MOST_PROBES = 2**16
_MOST_CANDIDATES = 2**14


class Step(msgspec.Struct, gc=False):
    """Some of a batch's documents, judged."""

    verdicts: list[Verdict]
    update: Update
    previous: list[int]
    """Under upsert, the fingerprint of the original that each id had, or zero."""
    lowest: dict[bytes, int]
    """Under upsert, the number of the oldest live original that an id had before this step."""


class Matching:
    """Applies one rule, and counts documents for the engine's Stats."""

    def __init__(self, settings: SketchSettings, rule: Rule) -> None:
        self._window, self._reindex_after = rule.window_ms or 0, rule.reindex_after
        self._upsert = rule.upsert
        self.future_times = self.late_times = self.crowded = 0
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
        originals_from: list[int] | None = None,
        *,
        remember: bool,
    ) -> Iterator[Step]:
        """Apply each step's update before asking for the next.

        Without `remember`, each document is judged as if it were the only one, and there is
        nothing to apply. Under upsert, `actions` and `versions` are as `Matcher.judge` takes them,
        and no document's id has a live original below its `originals_from`.
        """
        manifest, upsert = index.manifest, self._upsert and actions is not None
        most = count = _MOST_PROBES // index.keys.most_per_search or 1
        done = 0
        while done < len(batch.ids):
            part = batch.part(done, done + count)
            assert part.sketches is not None and part.times is not None
            ids = [id.encode("utf-8", "surrogatepass") for id in part.ids]
            timeline = self.timeline(index, part.times, in_turn=remember)
            first_live = index.store.first_after(timeline.index_cutoffs)
            search = index.search(part.sketches, hashes(part.scopes, len(ids)), first_live)
            numbers = search.candidates(upsert or search.has_ranks)
            if upsert:
                bounds = originals_from and originals_from[done : done + count]
                numbers = sorted({*numbers, *index.find_ids(ids, bounds)})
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
            clock = timeline.clock_after(search, reclaiming.ROUND - reclaiming.PROPOSERS)
            update = Update(manifest.end, added, renewals, deletions, clock, manifest.first_live)
            numbered = zip(reversed(numbers), reversed(candidates), strict=True) if upsert else ()
            lowest = {each.id: number for number, each in numbered}
            self.future_times += timeline.future
            self.late_times += timeline.late
            self.crowded += crowded
            yield Step(verdicts, update, previous or [0] * len(ids), lowest)
            done, count = done + len(ids), most

    def timeline(self, index: Index, times: list[int], *, in_turn: bool) -> Timeline:
        age = self._window + self._reindex_after
        return Timeline(index.manifest.clock, times, wall_clock(), age, in_turn)

    def _read(self, index: Index, numbers: list[int]) -> tuple[list[Original], list[int]]:
        """The candidates, and when each was last seen."""
        candidates = index.read(numbers)
        times = [each.time for each in candidates]
        return candidates, index.renewals.get(numbers, times) if self._reindex_after else times


def hashes(names: Sequence[str | None] | None, count: int) -> list[int]:
    """Scopes or sources as the index has them, with zero for none."""
    if names is None:
        return [0] * count
    return [
        0 if name is None else xxh3_64_intdigest(name.encode("utf-8", "surrogatepass"))
        for name in names
    ]
