"""What two sequences have in common, in about linear time.

difflib alone takes minutes over long or repetitive texts. So runs that occur once on each side
pin the sequences together, as in a patience diff, and difflib gets only small gaps between them.
"""

from bisect import bisect_left
from collections.abc import Hashable, Iterator, Sequence
from difflib import SequenceMatcher

Pair = tuple[int, int]

_ANCHOR_LENGTH = 4
_LARGEST_GAP = 100_000  # the product of its two lengths
_ALL_GAPS = 2_000_000


def align(a: Sequence[Hashable], b: Sequence[Hashable]) -> Iterator[Pair]:
    """Places (i, j) at which a[i] == b[j], with both i and j rising."""
    i = j = 0
    allowance = _ALL_GAPS
    for end_i, end_j in [*_rising(_anchors(a, b)), (len(a), len(b))]:
        while i < end_i and j < end_j and a[i] == b[j]:
            yield i, j
            i, j = i + 1, j + 1
        tail = 0
        while tail < min(end_i - i, end_j - j) and a[end_i - tail - 1] == b[end_j - tail - 1]:
            tail += 1
        gap_a, gap_b = a[i : end_i - tail], b[j : end_j - tail]
        if 1 < (cost := len(gap_a) * len(gap_b)) <= min(_LARGEST_GAP, allowance):
            allowance -= cost
            matcher = SequenceMatcher(None, gap_a, gap_b, autojunk=False)
            for at_a, at_b, length in matcher.get_matching_blocks():
                yield from ((i + at_a + k, j + at_b + k) for k in range(length))
        yield from ((end_i - k, end_j - k) for k in range(tail, 0, -1))
        i, j = end_i, end_j


def _anchors(a: Sequence[Hashable], b: Sequence[Hashable]) -> list[Pair]:
    in_b = _unique_runs(b)
    return [(i, in_b[run]) for run, i in _unique_runs(a).items() if run in in_b]


def _unique_runs(items: Sequence[Hashable]) -> dict[Hashable, int]:
    places: dict[Hashable, int] = {}
    shifted = (items[start:] for start in range(_ANCHOR_LENGTH))
    for place, run in enumerate(zip(*shifted, strict=False)):
        places[run] = -1 if run in places else place
    return {run: place for run, place in places.items() if place >= 0}


def _rising(pairs: list[Pair]) -> list[Pair]:
    """The longest chain of pairs in which j rises as i does."""
    lowest_ends: list[int] = []  # the lowest j that a chain of each length ends in
    lengths = []
    for _, j in pairs:
        length = bisect_left(lowest_ends, j)
        lowest_ends[length : length + 1] = [j]
        lengths.append(length)
    chain: list[Pair] = []
    for pair, length in zip(reversed(pairs), reversed(lengths), strict=True):
        if length == len(lowest_ends) - len(chain) - 1:
            chain.append(pair)
    return chain[::-1]
