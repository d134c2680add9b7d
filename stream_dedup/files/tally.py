"""What a run has done so far, and its closing summary."""

import time
from collections import Counter
from collections.abc import Sequence
from operator import attrgetter

from stream_dedup.dedup.engine import Stats
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.files.formats.reader import FileBatch
from stream_dedup.records.times import UNDATED


class Tally:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._undated = 0
        self._started = time.monotonic()

    def add(self, batch: FileBatch, verdicts: Sequence[Verdict]) -> None:
        if not batch.chunk.unfinished:
            rejected = len(batch.parsed.rejected)
            self.counts.update(map(attrgetter("status"), verdicts))
            self.counts["rejected"] += rejected
            self.counts["other"] += len(batch.chunk.lines) - len(verdicts) - rejected
            self._undated += (batch.parsed.times or []).count(UNDATED)

    def summary(self, stats: Stats, restored: int) -> str:
        counts, seconds = self.counts, time.monotonic() - self._started
        other = f", {counts['other']:,} not pages" if counts["other"] else ""
        lines = [
            f"{counted(counts.total(), 'record')}: {counted(counts['original'], 'original')}, "
            f"{counted(counts['duplicate'], 'duplicate')}, {counts['empty']:,} empty, "
            f"{counts['rejected']:,} rejected{other} "
            f"({seconds:.1f} s, {counts.total() / seconds:,.0f} records/s)"
        ]
        remarks = (
            (restored, "written though a duplicate, for a revisit record that refers to it"),
            (self._undated, "without a date, which did not move the clock"),
            (
                stats.future_times - self._undated,
                "with a time in the future, which did not move the clock",
            ),
            (stats.late_times, "late by more than the window; sort the input oldest first"),
            (stats.crowded, "in crowded buckets, so not compared with every candidate"),
        )
        lines += [f"{counted(count, 'record')} {remark}" for count, remark in remarks if count]
        return "\n".join(lines)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
