"""What the real filter does to a sample at each threshold."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine, check_settings
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options
from stream_dedup.tuning.sample import Sample
from stream_dedup.views.chart import SIMILARITY_STEPS


@dataclass(frozen=True)
class Outcome:
    """Each record's verdict. Ids may repeat, so verdicts name records by their places."""

    options: Options
    verdicts: Sequence[Verdict]

    @cached_property
    def originals(self) -> NDArray[np.int64]:
        """For each record, the place of the one that it duplicates, or -1."""
        return np.array([int(verdict.duplicate_of or -1) for verdict in self.verdicts])

    @property
    def dropped(self) -> NDArray[np.int64]:
        """The places of the duplicates."""
        return np.flatnonzero(self.originals >= 0)

    @property
    def clusters(self) -> dict[int, list[int]]:
        """The places of the duplicates, by that of their original."""
        places: dict[int, list[int]] = {}
        for place in self.dropped.tolist():
            places.setdefault(self.originals[place], []).append(place)
        return places

    @cached_property
    def look_alikes(self) -> dict[str, list[int]]:
        """The places of the records that a guard kept, by difference, the commonest first."""
        places: dict[str, list[int]] = {}
        for place, verdict in enumerate(self.verdicts):
            if verdict.difference:
                places.setdefault(verdict.difference, []).append(place)
        return dict(sorted(places.items(), key=lambda item: -len(item[1])))

    @property
    def look_alike_count(self) -> int:
        return sum(map(len, self.look_alikes.values()))

    @property
    def empty_count(self) -> int:
        return sum(verdict.status == "empty" for verdict in self.verdicts)


def thresholds_for(options: Options) -> list[float]:
    """Those that the index accepts with these sketches. Raises if the options' own is not one."""
    settings, thresholds = options.sketcher().settings, {options.threshold}
    check_settings(settings, options.rule, options.memory_bytes)
    for step in SIMILARITY_STEPS:
        with suppress(SettingsError):
            check_settings(settings, replace(options.rule, threshold=step), options.memory_bytes)
            thresholds.add(step)
    return sorted(thresholds)


def sweep(sample: Sample, options: Options, thresholds: Sequence[float]) -> Iterator[Outcome]:
    """A whole run for each threshold: which records are originals depends on it."""
    sketcher = options.sketcher()
    sketches = sketcher.sketch_many(sample.documents)
    places = [str(place) for place in range(len(sketches))]
    for threshold in thresholds:
        used = replace(options, threshold=threshold)
        with Engine.open(used, sketcher) as engine:
            verdicts = engine.judge(Batch(places, sketches, sample.scopes, sample.times))
        yield Outcome(used, verdicts)


def run_once(sample: Sample, options: Options) -> Outcome:
    return next(sweep(sample, options, [options.threshold]))
