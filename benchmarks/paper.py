"""Repeats the paper's experiment, and draws its two plots for 128 samples.

    python -m benchmarks.paper [--trials N] [--plots FOLDER]

As in the paper, the sketch has one scale and eight items or more for each bin. Every method sees
the same pairs of 100 exponential weights, with fresh randomness for each pair.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import datasketch
import numpy as np
import scipy.sparse
from matplotlib import pyplot

from benchmarks.measuring import print_header, print_row
from benchmarks.pairs import Pairs, random_pairs
from stream_dedup import Sketcher
from stream_dedup.sketch import reduction

SIMILARITIES = 0.95, 0.9, 0.85, 0.8, 0.7, 0.65, 0.6, 0.55, 0.5, 0.4
SAMPLES = 64, 128, 256, 512
WIDTHS = {"full width": (32, 1), "2 bits": (2, 1), "1 bit": (1, 1), "half a bit": (1, 2)}
ELEMENTS = 100
REDUNDANCY = 8
PLOTTED_SAMPLES = 128
MEASURES = {
    "mean absolute error": lambda errors: np.abs(errors).mean(),
    "standard deviation": np.std,
}


def with_ioffe(pairs: Pairs, random: np.random.Generator) -> np.ndarray:
    """Whether each sample agrees, for each pair."""
    agree = []
    for a, b in zip(pairs.a, pairs.b, strict=True):
        sampler = datasketch.WeightedMinHashGenerator(
            ELEMENTS, max(SAMPLES), random.integers(2**32)
        )
        first, second = sampler.minhash_many(scipy.sparse.csr_matrix([a, b]))
        agree.append((first.hashvalues == second.hashvalues).all(1))
    return np.array(agree)


def with_integer_minhash(pairs: Pairs, random: np.random.Generator) -> np.ndarray:
    """datasketch's MinHash, over weights scaled to about 1,000 and rounded to the nearest."""
    blank, agree = datasketch.MinHash(max(SAMPLES), hashfunc=int), []
    for pair in zip(pairs.a, pairs.b, strict=True):
        counts = np.rint(np.array(pair) * REDUNDANCY * PLOTTED_SAMPLES).astype(int)
        hashes = random.integers(2**32, size=(ELEMENTS, counts.max()))
        first, second = blank.copy(), blank.copy()
        for signature, side in zip((first, second), counts, strict=True):
            signature.update_batch(hashes[np.arange(counts.max()) < side[:, None]].tolist())
        agree.append(first.hashvalues == second.hashvalues)
    return np.array(agree)


def with_rounding(pairs: Pairs, sketcher: Sketcher) -> np.ndarray:
    """Exact similarity of the reduced sets that the sketcher samples from."""
    settings = sketcher.settings
    scale = settings.first_scale(1)
    columns = np.arange(pairs.a.size, dtype=np.uint64).reshape(pairs.a.shape)
    draws = reduction.draws(reduction.seeded(columns, settings.seed), scale)
    scaled = pairs.times(settings.factor(scale))
    sides = (reduction.round_weights(side, draws, "dependent") for side in (scaled.a, scaled.b))
    return Pairs(*sides).similarity


def experiment(trials: int) -> dict[tuple[int, str], list[np.ndarray]]:
    """For each number of samples and method, the errors at each similarity."""
    errors = defaultdict(list)
    for seed, similarity in enumerate(SIMILARITIES):
        random = np.random.default_rng(seed)
        pairs = random_pairs(random, trials, ELEMENTS, similarity)
        pairs = pairs.times(2 / (pairs.a + pairs.b).sum(1, keepdims=True))  # a usual set weighs 1
        peers = {
            "Ioffe": with_ioffe(pairs, random),
            "integer MinHash": with_integer_minhash(pairs, random),
        }
        for samples in SAMPLES:
            for name, (bits, block) in WIDTHS.items():
                sketcher = Sketcher(
                    samples,
                    bits,
                    seed,
                    block=block,
                    scales=1,
                    typical_weight=1,
                    redundancy=REDUNDANCY,
                )
                errors[samples, name].append(pairs.errors(sketcher))
            for name, agree in peers.items():
                errors[samples, name].append(agree[:, :samples].mean(1) - similarity)
            errors[samples, "rounding alone"].append(with_rounding(pairs, sketcher) - similarity)
    return errors


def plot(measure: str, rows: dict[str, list[float]], folder: Path) -> None:
    figure, axes = pyplot.subplots(figsize=(8, 4.2), layout="constrained")
    for name, values in rows.items():
        ours = name in WIDTHS
        axes.plot(
            SIMILARITIES,
            values,
            "o-" if ours else "x--",
            label=f"ours, {name}" if ours else name,
            markersize=5,
        )
    axes.set(
        xlabel="exact weighted Jaccard similarity", ylabel=measure, ylim=0, xticks=SIMILARITIES
    )
    axes.set_title(f"{measure.capitalize()} with {PLOTTED_SAMPLES} samples")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, ncols=2)
    figure.savefig(folder / f"{measure.replace(' ', '-')}.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500, help="pairs at each similarity")
    parser.add_argument("--plots", type=Path, default=Path("docs/images"))
    options = parser.parse_args()
    options.plots.mkdir(parents=True, exist_ok=True)
    errors = experiment(options.trials)
    for measure, summarise in MEASURES.items():
        table = {key: [summarise(column) for column in row] for key, row in errors.items()}
        print_header("samples", measure, *SIMILARITIES)
        for key, values in table.items():
            print_row(*key, *(f"{value:.3f}" for value in values))
        plotted = {
            name: row for (samples, name), row in table.items() if samples == PLOTTED_SAMPLES
        }
        plot(measure, plotted, options.plots)


if __name__ == "__main__":
    main()
