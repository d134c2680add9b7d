"""Weighted set to sketch row, in plain numpy. Tests hold the kernel to this, bit for bit."""

import math

import numpy as np
from numpy.typing import NDArray

from stream_dedup.features.weighted_set import WeightedSet
from stream_dedup.sketch.reduction import GOLDEN_32, draws, mix32, mix64, round_weights, seeded
from stream_dedup.sketch.settings import SketchSettings
from stream_dedup.sketch.sketches import HEADER

EMPTY_BIN = 0xFFFFFFFF


def total_weight(weights: NDArray[np.float64]) -> float:
    """Adds in fixed point, where the order of the terms cannot matter."""
    shift = 62 - len(weights).bit_length() - math.frexp(weights.max())[1]
    return math.ldexp(int((weights * 2.0**shift).astype(np.int64).sum()), -shift)


def bin_minima(
    starts: NDArray[np.uint32], counts: NDArray[np.uint32], bins: int
) -> NDArray[np.uint32]:
    """One-permutation hashing of the items (a, 0) .. (a, count - 1) of each element a."""
    numbers = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    items = mix32(np.repeat(starts, counts) + numbers.astype(np.uint32) * np.uint32(GOLDEN_32))
    minima = np.full(bins, EMPTY_BIN, np.uint32)
    np.minimum.at(minima, (items & 0xFFFF) * bins >> 16, items)
    return minima


def samples(minima: NDArray[np.uint32], bits: int) -> NDArray[np.uint32]:
    """An empty bin borrows from the next full one, so that it too matches with probability J."""
    bins = np.arange(len(minima))
    full = np.flatnonzero(minima != EMPTY_BIN)
    lender = (
        np.append(full, full[0] + len(bins))[np.searchsorted(full, bins)] if len(full) else bins
    )
    distance = (lender - bins).astype(np.uint32)
    return mix32(minima[lender % len(bins)] + distance * np.uint32(GOLDEN_32)) >> np.uint32(
        32 - bits
    )


def pack(values: NDArray[np.uint32], bits: int, block: int) -> bytes:
    blocks = np.bitwise_xor.reduce(values.reshape(-1, block), axis=1)
    return np.packbits(blocks[:, None] >> np.arange(bits) & 1, bitorder="little").tobytes()


def sketch_row(features: WeightedSet, settings: SketchSettings) -> bytes:
    present = features.weights > 0
    if not present.any():
        return bytes(settings.row_bytes)
    elements, weights = seeded(features.hashes[present], settings.seed), features.weights[present]
    fingerprint = mix64(elements + weights.view(np.uint64)).sum()
    total = total_weight(weights)
    first = settings.first_scale(total)
    row = HEADER.pack(fingerprint, total, first)
    at_first_scale = (weights * settings.factor(first)).astype(np.float32)
    for step in range(settings.scales):
        draw = draws(elements, first + step)
        scaled = at_first_scale * np.float32(settings.factor(step))
        counts = round_weights(scaled, draw, settings.reduction)
        minima = bin_minima(elements.astype(np.uint32) + draw, counts, settings.bins)
        row += pack(samples(minima, settings.bits), settings.bits, settings.block)
    return row.ljust(settings.row_bytes, b"\0")  # guards.py fills the rest


def route(features: WeightedSet, seed: int) -> int:
    """What chooses a document's shard: a hash of the feature with the least u / weight.

    That is priority sampling. The least u is small, where it is nearly -ln(1 - u), so two sets
    share the sample about as often as with exponential draws: at least their similarity. But a
    division, unlike a logarithm, gives the same bits on every CPU.
    """
    present = features.weights > 0
    elements = seeded(features.hashes[present], seed ^ 2**64 - 1)
    with np.errstate(over="ignore"):
        priorities = (elements >> 11 | 1) / features.weights[present]
    _, chosen = min(zip(priorities.tolist(), elements.tolist(), strict=True), default=(0, 0))
    return int(mix64(np.array([chosen], np.uint64))[0])


def estimate(settings: SketchSettings, a: bytes, b: bytes) -> float:
    """Negative when the rows share no scale, as an empty document does with any."""
    (print_a, weight_a, scale_a), (print_b, weight_b, scale_b) = map(HEADER.unpack_from, (a, b))
    if weight_a and weight_b and print_a == print_b:
        return 1
    common = range(max(scale_a, scale_b), min(scale_a, scale_b) + settings.scales)
    if not (weight_a and weight_b and common):
        return -1
    count, unequal = settings.bins // settings.block, 0
    for scale in common:
        ours, theirs = (
            np.frombuffer(
                row, np.uint8, settings.scale_bytes, HEADER.size + step * settings.scale_bytes
            )
            for row, step in ((a, scale - scale_a), (b, scale - scale_b))
        )
        differing = np.unpackbits(ours ^ theirs, count=count * settings.bits, bitorder="little")
        unequal += int(differing.reshape(count, -1).any(axis=1).sum())
    share = 1 - unequal / (len(common) * count * (1 - 2.0**-settings.bits))
    return min(math.pow(max(share, 0), 1 / settings.block), 0.9999)
