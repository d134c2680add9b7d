"""Scores `stream-dedup run --require none` against the same rule on exact similarity.

python -m benchmarks.accuracy CORPUS.jsonl[.gz] [--sizes 256x8 128x8 ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import print_header, print_row, read_texts, write_texts
from benchmarks.truth import Truth
from stream_dedup import Deduplicator, Sketcher

CLEARLY_ABOVE = 0.05


def matches_of_run(corpus: Path, *options: str) -> dict[int, int]:
    """Each duplicate's position, and its original's."""
    command = [Path(sys.executable).with_name("stream-dedup"), "run", corpus, "--mode=feed"]
    done = subprocess.run([*command, *options], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    events = map(json.loads, done.stdout.splitlines())
    return {int(e["id"]): int(e["duplicate_of"]) for e in events if e["status"] == "duplicate"}


def f1_with_seed(
    seed: int, texts: list[str], truth: Truth, threshold: float, shingle: int
) -> float:
    """Through the library, since `run` always has seed 0."""
    sketcher = Sketcher(seed=seed, shingle=shingle, require=())
    with Deduplicator(threshold, sketcher=sketcher) as dedup:
        verdicts = dedup.add_many(range(len(texts)), texts)
    return truth.score({at for at, v in enumerate(verdicts) if v.status == "duplicate"}).f1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--text-field", default="text")
    parser.add_argument("--threshold", type=float, default=0.8)
    parser.add_argument("--shingle", type=int, default=3)
    parser.add_argument("--sizes", nargs="+", default=["256x8"], metavar="SAMPLESxBITS")
    parser.add_argument("--seeds", type=int, default=0, help="also F1 with this many other seeds")
    options = parser.parse_args()

    texts = read_texts(options.corpus, options.text_field)
    truth = Truth(texts, options.threshold, options.shingle)
    high = min(1, round(options.threshold + CLEARLY_ABOVE, 6))
    clear = {at for at, similarity in truth.duplicates.items() if similarity >= high}
    print(f"{len(texts):,} documents, {len(truth.duplicates):,} duplicates by exact similarity")
    print_header(
        "samples",
        "bits",
        "found",
        "precision",
        "recall",
        "F1",
        f"found at {high} and above",
        "least similar match",
    )
    with tempfile.TemporaryDirectory() as folder:
        corpus = Path(folder, "corpus.jsonl")
        write_texts(corpus, texts)
        rule = f"--threshold={options.threshold}", f"--shingle={options.shingle}", "--require=none"
        for samples, bits in (size.split("x") for size in options.sizes):
            matches = matches_of_run(corpus, *rule, f"--samples={samples}", f"--bits={bits}")
            score = truth.score(set(matches))
            least = min((truth.similarity(*match) for match in matches.items()), default=1)
            print_row(
                samples,
                bits,
                len(matches),
                *(f"{value:.3f}" for value in (score.precision, score.recall, score.f1)),
                f"{len(clear & matches.keys())} of {len(clear)}",
                f"{least:.3f}",
            )
    if seeds := range(1, options.seeds + 1):
        scores = [f1_with_seed(s, texts, truth, options.threshold, options.shingle) for s in seeds]
        mean = sum(scores) / len(scores)
        print(f"\nF1 with other seeds: {min(scores):.3f} to {max(scores):.3f}, mean {mean:.3f}")


if __name__ == "__main__":
    main()
