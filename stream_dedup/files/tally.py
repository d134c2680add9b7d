"""What a run has done so far, and its closing summary."""

import time
from collections import Counter
from collections.abc import Sequence
from operator import attrgetter

from stream_dedup.dedup.engine import Stats
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.files.formats.reader import FileBatch
from stream_dedup.records.options import Options


class Tally:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._differences: Counter[str] = Counter()
        self._replacements = 0
        self._started = time.monotonic()

    def add(self, batch: FileBatch, verdicts: Sequence[Verdict]) -> None:
        if not batch.chunk.unfinished:
            rejected = len(batch.parsed.rejected)
            self.counts.update(map(attrgetter("status"), verdicts))
            self._differences.update(filter(None, map(attrgetter("difference"), verdicts)))
            self._replacements += sum(map(bool, map(attrgetter("replaces"), verdicts)))
            self.counts["rejected"] += rejected
            self.counts["other"] += len(batch.chunk.lines) - len(verdicts) - rejected

    def summary(self, stats: Stats, restored: int, options: Options, *, has_state: bool) -> str:
        counts, seconds = self.counts, time.monotonic() - self._started
        other = f", {counts['other']:,} not pages" if counts["other"] else ""
        lines = [
            f"{counted(counts.total(), 'record')}: {counted(counts['original'], 'original')}, "
            f"{counted(counts['duplicate'], 'duplicate')}, {counts['empty']:,} empty, "
            f"{counts['rejected']:,} rejected{other} "
            f"({seconds:.1f} s, {counts.total() / seconds:,.0f} records/s)"
        ]
        remarks = (
            (self._differences.total(), self._look_alikes(options, has_state)),
            (self._replacements, "kept in place of a copy with a lower rank"),
            (restored, "written though a duplicate, for a revisit record that refers to it"),
            (stats.late_times, "so late that earlier copies may have been reclaimed"),
            (stats.crowded, "in crowded buckets, so not compared with every candidate"),
        )
        lines += [f"{counted(count, 'record')} {remark}" for count, remark in remarks if count]
        return "\n".join(lines)

    def _look_alikes(self, options: Options, has_state: bool) -> str:
        counts = ", ".join(f"{name}: {count:,}" for name, count in self._differences.most_common())
        remark = f"kept though similar, for a difference ({counts})"
        # An update passes even as a duplicate, and a state refuses to give up a named guard.
        if options.upsert or (has_state and options.guards):
            return remark
        them = "it" if self._differences.total() == 1 else "them"
        mode = "" if options.mode == "filter" else " in filter mode"
        return f"{remark}; --require none would drop {them}{mode}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
