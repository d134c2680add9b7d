"""What --upsert costs in time and bytes, beside the same documents without it.

python -m benchmarks.upsert [--rows 20000] [--rounds 50]
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.options import FilterOptions

BATCH = 2000


def texts(seed: int, count: int) -> list[str]:
    rng = random.Random(seed)
    vocabulary = [f"w{number}" for number in range(50_000)]
    return [" ".join(rng.choices(vocabulary, k=100)) for _ in range(count)]


def measure(rows: int, seeds: list[int], *, upsert: bool) -> str:
    """Each round gives every row the texts of one seed. Times include sketching."""
    options = FilterOptions(window="forever", upsert=upsert)
    sketcher = options.sketcher()
    seconds, peak, log, made = 0.0, 0, [], (-1, [""])
    with tempfile.TemporaryDirectory() as folder:
        with Engine.open(options, sketcher, Path(folder, "a"), journal=True) as engine:
            for turn, seed in enumerate(seeds):
                made = made if made[0] == seed else (seed, texts(seed, rows))
                for start in range(0, rows, BATCH):
                    part = made[1][start : start + BATCH]
                    ids = [str(start + at) for at in range(len(part))]
                    sources = [f"products:0:{turn * rows + int(id)}" for id in ids]
                    began = time.process_time()
                    engine.judge(Batch(ids, sketcher.sketch_many(part), sources=sources))
                    log += engine.changelog()
                    engine.commit()
                    seconds += time.process_time() - began
                    log = [each for each in log if each[0] > engine.first_live]
                    peak = max(peak, engine.stats().disk_bytes)
        with Engine.open(options, sketcher, Path(folder, "a")) as engine:
            disk = engine.stats().disk_bytes
        with Engine.open(options, sketcher, Path(folder, "b")) as engine:
            began = time.process_time()
            for start in range(0, len(log), 10):
                engine.replay(*(message for _, message in log[start : start + 10]))
                engine.commit()
            restore = time.process_time() - began
    logged = sum(len(message) for _, message in log)
    return (
        f"{1e6 * seconds / rows / len(seeds):.0f} | {disk / 1e6:.0f} | {peak / 1e6:.0f} | "
        f"{logged / 1e6:.0f} | {restore:.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=50)
    arguments = parser.parse_args()
    rows, rounds = arguments.rows, arguments.rounds
    print("| stream | µs per record | disk, MB | at most | changelog, MB | restore, s |")
    print("|---|---|---|---|---|---|")
    for name, count, seeds, upsert in (
        (f"{10 * rows:,} new rows, without `--upsert`", 10 * rows, [0], False),
        (f"{10 * rows:,} new rows", 10 * rows, [0], True),
        (f"{rows:,} rows sent {rounds} times unchanged", rows, [0] * rounds, True),
        (f"{rows:,} rows rewritten {rounds} times", rows, list(range(rounds)), True),
    ):
        print(f"| {name} | {measure(count, seeds, upsert=upsert)} |", flush=True)


if __name__ == "__main__":
    main()
