"""What parts.html draws. Positions are percentages, so text keeps its size on any screen."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from stream_dedup.dedup.rule import LOWEST_THRESHOLD
from stream_dedup.units import counted

SIMILARITY_STEPS = tuple(step / 20 for step in range(round(LOWEST_THRESHOLD * 20), 21))
_MOST_INTERVALS = 5


class Axis(NamedTuple):
    title: str
    low: float
    high: float
    ticks: dict[float, str]

    def at(self, value: float) -> float:
        """How far along the axis the value lies, in percent."""
        return round(100 * (value - self.low) / (self.high - self.low), 3)


class Point(NamedTuple):
    x: float
    y: float
    tip: str


class Bar(NamedTuple):
    left: float
    right: float
    height: float
    tip: str


class Chart(NamedTuple):
    """`lines` are by name. `threshold` is marked on the x axis, and bars to its left are dimmed."""

    x: Axis
    y: Axis
    lines: dict[str, list[Point]]
    bars: Sequence[Bar] = ()
    threshold: float | None = None


def similarity_axis(title: str, high: float = 1) -> Axis:
    ticks = {tenth / 10: f"{tenth / 10:.1f}" for tenth in range(3, 11)}
    return Axis(title, LOWEST_THRESHOLD, high, ticks)


def count_axis(title: str, most: float) -> Axis:
    return _round_axis(title, 0, max(most, _MOST_INTERVALS), _short_count)


def share_axis(title: str, most: float, least: float = 0) -> Axis:
    return _round_axis(title, least, max(most, least + 0.01), lambda share: f"{100 * share:g}%")


def similarity_histogram(title: str, counts: Sequence[int], threshold: float) -> Chart:
    """`counts` has one from each of SIMILARITY_STEPS to the next; the last is of exact repeats."""
    edges = [*SIMILARITY_STEPS, 1.05]
    bars = []
    for (low, high), count in zip(pairwise(edges), counts, strict=True):
        name = "Exact repeats" if low == 1 else f"{low:.2f} to {high:.2f}"
        bars.append(Bar(low, high, count, f"{name}: {counted(count, 'record')}"))
    x, y = similarity_axis(title, edges[-1]), count_axis("Records", max(counts))
    return Chart(x, y, {}, bars, threshold)


def _round_axis(title: str, least: float, most: float, label: Callable[[float], str]) -> Axis:
    """From a round number to a round number, in steps of 1, 2 or 5 times a power of ten."""
    rough = (most - least) / _MOST_INTERVALS
    unit = 10 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough * (1 - 1e-9))
    first, last = math.floor(least / step + 1e-9), math.ceil(most / step - 1e-9)
    ticks = {number * step: label(number * step) for number in range(first, last + 1)}
    return Axis(title, first * step, last * step, ticks)


def _short_count(count: float) -> str:
    for size, suffix in (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if count >= size:
            return f"{count / size:g}{suffix}"
    return f"{count:g}"
