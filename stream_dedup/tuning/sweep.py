"""What the real filter does to a sample at each threshold."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine, check_settings
from stream_dedup.errors import SettingsError
from stream_dedup.records.options import Options
from stream_dedup.tuning.sample import Sample
from stream_dedup.views.chart import SIMILARITY_STEPS


@dataclass(frozen=True)
class Outcome:
    """For each record, its original's place in the sample and their similarity, or -1 and 0."""

    options: Options
    originals: NDArray[np.int64]
    similarities: NDArray[np.float64]
    is_empty: NDArray[np.bool_]
    is_contained: NDArray[np.bool_]

    @property
    def dropped(self) -> NDArray[np.int64]:
        """The places of the duplicates."""
        return np.flatnonzero(self.originals >= 0)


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
    is_empty = np.array([not sketch.total_weight for sketch in sketches])
    places = [str(place) for place in range(len(sketches))]  # for ids, since those may repeat

    def run(threshold: float) -> Outcome:
        used = replace(options, threshold=threshold)
        with Engine.open(used, sketcher) as engine:
            verdicts = engine.judge(Batch(places, sketches, sample.scopes, sample.times))
        originals = np.array([int(verdict.duplicate_of or -1) for verdict in verdicts])
        similarities = np.array([verdict.similarity or 0.0 for verdict in verdicts])
        is_contained = np.array([verdict.contained is not None for verdict in verdicts])
        return Outcome(used, originals, similarities, is_empty, is_contained)

    return map(run, thresholds)


def run_once(sample: Sample, options: Options) -> Outcome:
    return next(sweep(sample, options, [options.threshold]))
