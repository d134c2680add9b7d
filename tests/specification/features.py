"""Document to weighted set, in plain Python. Tests hold the kernel to this, bit for bit."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from stream_dedup.features.document import Document, Fields, Html, Page
from stream_dedup.features.idf import IdfTable
from stream_dedup.features.text_options import PLAIN, TextOptions
from stream_dedup.features.weighted_set import WeightedSet
from stream_dedup.features.word_classes import word_hash
from tests.specification.words import characters, figures, quick_hash, words

SHINGLE_BASE = 0x9E3779B97F4A7C15
WEIGHT_OF_COUNT: dict[str, Callable[[int], float]] = {
    "count": float,
    "binary": lambda count: 1.0,
    # Rounded to single precision, which hides the last bits in which maths libraries differ.
    "log": lambda count: float(np.float32(1 + math.log(count))),
}


def shingle_hashes(text: str, shingle: int, options: TextOptions) -> list[int]:
    """A hash for each run of `shingle` words or characters. A text with fewer is one run."""
    units = characters(text, options) if options.unit == "char" else words(text, options)
    hashes = [word_hash(unit) for unit in units]
    found = []
    for start in range(max(1, len(hashes) - shingle + 1) if hashes else 0):
        combined = 0
        for word in hashes[start : start + shingle]:
            combined = (combined * SHINGLE_BASE + word) % 2**64
        found.append(combined)
    return found


def figure_hashes(text: str, options: TextOptions) -> list[int]:
    return [quick_hash(figure) for figure in figures(text, options)]


def weighted_set(
    document: Document,
    shingle: int,
    weights: str,
    idf: IdfTable | None = None,
    options: TextOptions = PLAIN,
) -> WeightedSet:
    if document is None or isinstance(document, str):
        document = Fields([(document, 1)])
    assert not isinstance(document, Html)  # pages.reader turns it into Fields
    if isinstance(document, Page) and document.digest:
        document = {document.digest: 1}
    if not isinstance(document, Fields):
        return WeightedSet.from_mapping(document)
    found: dict[int, float] = {}
    for text, field_weight in document.parts:
        for feature, count in Counter(shingle_hashes(text, shingle, options)).items():
            found[feature] = found.get(feature, 0) + field_weight * WEIGHT_OF_COUNT[weights](count)
    if idf is not None:
        listed = dict(zip(idf.hashes.tolist(), idf.weights.tolist(), strict=True))
        found = {feature: found[feature] * listed.get(feature, idf.unseen) for feature in found}
    return WeightedSet(np.fromiter(found, np.uint64), np.fromiter(found.values(), np.float64))
