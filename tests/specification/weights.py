"""The weights of a page's blocks in NumPy. Tests hold _weights.pyx to this, and training uses it.

They come from a logistic regression on each block's markup and neighbours. To have the same bits on
every CPU, logarithms and powers are interpolated linearly between powers of two, and the score is a
sum of integers.
"""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from stream_dedup.pages._weights import MODEL
from stream_dedup.pages.markup import MARKS, WEIGHED_MARKS, Layout

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

UNIT = 256
"""Features and coefficients are whole multiples of 1 / UNIT. A score is in bits of log-odds."""

_PROSE_LETTERS = 60
_CONTENT_MARKS = ("main", "article", ".content", ".main", "p", "pre", "table", "li")
_IS_CONTENT_MARK = np.isin(WEIGHED_MARKS, _CONTENT_MARKS)

_FURNITURE = ("nav", "footer", "select", "dialog", ".nav", ".footer", ".consent", ".advert")
_SURE_FURNITURE = [*map(MARKS.index, ("nav", "footer", "select", "dialog", ".advert"))]

_STEEPNESS, _MIDPOINT, _BEST_SCORE = 2, 2, 4
_FULL = 512  # the weight of sure content, in units of the least weight
_LONG_LETTERS = 1000
_MOST_OUTSIDE, _MOST_BOOST = 3, 64


def weighted_blocks(layout: Layout) -> dict[str, float]:
    """A text that the page repeats counts once, with its highest weight."""
    blocks: dict[str, float] = {}
    for text, weight in zip(layout.texts, block_weights(layout).tolist(), strict=True):
        blocks[text] = max(weight, blocks.get(text, 0))
    return blocks


def block_weights(layout: Layout) -> Floats:
    """For a layout that has blocks. Sure content weighs 1, and nothing less than 1/512."""
    scores = np.array([*MODEL.values()]) @ feature_matrix(layout)
    letters = layout.column("letters").astype(np.int64)
    is_furniture = _is_furniture(layout, letters)
    # Every page has content. Without this, all the weights of an unusual page would be middling,
    # and would move with any change of markup.
    scores += max(0, _BEST_SCORE * UNIT**2 - _best_score(scores, letters * ~is_furniture))
    odds = _power_of_two(np.clip(_STEEPNESS * (scores / UNIT**2 - _MIDPOINT), -16, 16))
    weights = np.clip(1.125 * _FULL * odds / (1 + odds), 1, _FULL).astype(np.int64)
    weights[is_furniture] = 1
    return _bounded(weights, layout, letters, is_furniture) / _FULL


def _best_score(scores: Integers, letters: Integers) -> int:
    """The mean score of the best thousand letters, or of the best quarter if that is less."""
    order = np.argsort(-scores)
    reached = np.cumsum(letters[order])
    wanted = min(_LONG_LETTERS, int(reached[-1]) // 4 + 1)
    return int(np.diff(np.minimum(reached, wanted), prepend=0) @ scores[order]) // wanted


def _bounded(
    weights: Integers, layout: Layout, letters: Integers, is_furniture: NDArray[np.bool_]
) -> Integers:
    """What a page says about itself limits the harm on layouts unlike those the model has seen."""
    if not layout.within("h1", "main", "article").any():
        # Nothing marks the content, so any text may be it.
        weights[~layout.within(*_FURNITURE) & (weights < _FULL // 2)] = _FULL // 2
        return weights
    # What is marked as the content gets a quarter of the weight, however short it is.
    is_marked = layout.within("main", "article") & ~is_furniture
    if inside := int(weights @ (letters * is_marked)):
        outside = int(weights @ letters) - inside
        boost = min(max(1, outside / (_MOST_OUTSIDE * inside)), _MOST_BOOST)
        weights[is_marked] = weights[is_marked] * boost
    return weights


def _is_furniture(layout: Layout, letters: Integers) -> NDArray[np.bool_]:
    """Menus, footers, dialogs and adverts, unless those of one kind have most of the prose.

    That happens with a menu that is never closed, and with classified adverts.
    """
    has_mark = layout.marks[:, _SURE_FURNITURE] >= 0
    own = letters @ ~has_mark.any(axis=1)
    is_small = (letters - layout.column("linked")) @ has_mark < max(own, _LONG_LETTERS)
    return np.asarray((has_mark & is_small).any(axis=1))


def feature_matrix(layout: Layout) -> Integers:
    """A row for each of `feature_names`, and a column for each block."""
    doubts, others = _features(layout)
    elements = layout.marks[:, : len(WEIGHED_MARKS)]
    marks = np.where(_IS_CONTENT_MARK, elements >= 0, doubts[elements])
    return (np.vstack([marks.T, *others.values()]) * UNIT).astype(np.int64)


def feature_names(layout: Layout) -> list[str]:
    return [*(f"inside {mark}" for mark in WEIGHED_MARKS), *_features(layout)[1]]


def _features(layout: Layout) -> tuple[Floats, dict[str, NDArray[np.generic]]]:
    """What a mark of each element counts for, with a zero for none, and the other features."""
    element, letters, linked, alt, stops, small_print = layout.blocks.T.astype(np.int64)
    _, starts, ends, wider = layout.elements.T
    count, places = len(letters), np.arange(len(letters))

    # Running totals, from which those of any element or neighbourhood follow.
    is_prose = (letters >= _PROSE_LETTERS) & ~_is_furniture(layout, letters)
    totals = np.zeros((3, count + 1), np.int64)
    np.cumsum([letters, letters - linked, (letters - linked) * is_prose], axis=1, out=totals[:, 1:])
    all_prose = totals[2, -1] + 1
    in_all, in_plain, in_prose = totals[:, ends] - totals[:, starts]
    share, plainness = in_prose / all_prose, in_plain / np.maximum(in_all, 1)
    before = totals[2] / all_prose

    # "sidebar" on a wrapper of nearly all the prose says little.
    doubts = np.append(1 - share, 0)

    in_h1 = layout.marks[:, MARKS.index("h1")] >= 0
    repeats = Counter(layout.texts)
    features = {
        "always": np.ones(count),
        "log length": _logarithm(letters) / 4,
        "is prose": is_prose,
        "linked share": linked / letters,
        "is a link": 10 * linked > 9 * letters,
        "alt share": alt / letters,
        "stops": np.minimum(stops, 3) / 3,
        "is repeated": np.fromiter(map(repeats.__getitem__, layout.texts), np.int64) > 1,
        "has small print": small_print > 0,
        "before the h1": places < np.argmax(in_h1 * (letters - linked // 2)),
        "page has no h1": np.full(count, not in_h1.any()),
        "prose before": before[:-1],
        "after the prose": before[:-1] > 0.97,
        "before the prose": before[1:] < 0.02,
    }
    for mark in "main", "article":
        outside = layout.marks[:, MARKS.index(mark)] < 0
        features[f"outside the {mark}"] = outside * (1 - letters @ outside / totals[0, -1])
    for least in 0.5, 0.75:
        core = np.argmin(np.where(share >= least, ends - starts, count + 1))
        features[f"in the core with {least:.0%}"] = (starts[core] <= places) & (places < ends[core])
    for reach in 2, 8:
        first, end = np.maximum(places - reach, 0), np.minimum(places + reach + 1, count)
        near_all, near_plain, near_prose = totals[:, end] - totals[:, first]
        features[f"plain share within {reach}"] = near_plain / near_all
        features[f"log prose within {reach}"] = _logarithm(1 + near_prose / (end - first)) / 4
    for level in 1, 2, 3:
        element = wider[element]
        features[f"prose share of ancestor {level}"] = share[element]
        features[f"plain share of ancestor {level}"] = plainness[element]
    return doubts, features


def _logarithm(values: NDArray[np.number]) -> Floats:
    mantissa, exponent = np.frexp(values)
    result: Floats = exponent + 2 * mantissa - 2
    return result


def _power_of_two(values: Floats) -> Floats:
    whole = np.floor(values)
    result: Floats = np.ldexp(1 + values - whole, whole.astype(np.int32))
    return result
