"""The index on generated text: under a memory budget, as it grows, and over many windows.

python -m benchmarks.index_scale budget|growth|stalls|level|scopes [--originals N] [--memory SIZE]

Needs Linux, and about 2 KB in TMPDIR for each original.
"""

import argparse
import filecmp
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

from benchmarks.generated import as_texts, with_light_edits, word_numbers
from benchmarks.measuring import cores, print_header, print_row
from stream_dedup import Deduplicator
from stream_dedup.index.folder import folder_bytes

BATCH = 2000
MB = 2**20
MILLION = 10**6
TURN = 50 * BATCH


def budget(folder: Path, originals: int) -> None:
    """`run` over the originals, then near-copies of the first 10,000, at several budgets."""
    corpus, copies = folder / "corpus.jsonl", 5 * BATCH
    with corpus.open("w") as file:
        for start in range(0, originals + copies, BATCH):
            numbers = word_numbers(start % originals, BATCH)
            texts = as_texts(numbers if start < originals else with_light_edits(numbers, 1))
            file.writelines(f'{{"id":{n},"text":"{t}"}}\n' for n, t in enumerate(texts, start))

    print_header("memory", "seconds", "ratio", "peak RSS", "same output", "copies found", "on disk")
    first_seconds = None
    for memory in "4GB", "128MB":
        output, state = folder / f"{memory}.jsonl", folder / memory
        options = ["--mode=feed", "--memory", memory, "--state", state, "--output", output]
        started = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", "stream_dedup", "run", corpus, *options])
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            sys.exit("the run failed")
        first_seconds = first_seconds or seconds
        with output.open() as lines:
            matches = [json.loads(line) for line in lines if '"duplicate"' in line]
        found = sum(int(each["id"]) - originals == int(each["duplicate_of"]) for each in matches)
        peak = usage.ru_maxrss * 1024
        print_row(
            memory,
            f"{seconds:.1f}",
            f"{seconds / first_seconds:.2f}",
            f"{peak / MB:.0f} MB, {peak / originals:.0f} bytes each",
            filecmp.cmp(output, folder / "4GB.jsonl", shallow=False),
            f"{found:,} of {copies:,}, and {len(matches) - found} wrong",
            f"{folder_bytes(state) / originals:.0f} bytes each",
        )


def growth(folder: Path, originals: int, memory: str = "1GB") -> None:
    """CPU time of `add_many`, RocksDB's threads included, for each million.

    The machine's speed drifts. So each million takes turns with the first million of a new index,
    in a process of its own, and the ratio is to that.
    """
    print_header(
        "million", "µs each", "a first million", "ratio", "segments", "RSS", "disk, bytes each"
    )
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as other,
        Deduplicator(state=folder / "grown", memory=memory) as dedup,
    ):
        for million in range(originals // MILLION):
            seconds, first_seconds = 0.0, 0.0
            for start in range(0, MILLION, TURN):
                at = million * MILLION + start
                seconds += add_range(dedup, at, at + TURN, clock=time.process_time)
                first_seconds += other.submit(
                    new_index_turn, folder / "new", memory, start
                ).result()
            print_row(
                million + 1,
                f"{seconds:.1f}",
                f"{first_seconds:.1f}",
                f"{seconds / first_seconds:.2f}",
                sum(len(each.inputs) or 1 for each in dedup._engine._index().manifest.segments),
                f"{rss_bytes() / MB:.0f} MB",
                round(folder_bytes(folder / "grown") / (million + 1) / MILLION),
            )
    started = time.perf_counter()
    with Deduplicator(state=folder / "grown", memory=memory) as dedup:
        seconds = time.perf_counter() - started
        [oldest] = as_texts(with_light_edits(word_numbers(0, 1), 1))
        print(f"\nReopened in {seconds:.1f} s. A copy of the oldest is {dedup.check(oldest)}")


@cache
def new_index(state: Path, memory: str) -> Deduplicator:
    return Deduplicator(state=state, memory=memory)


def new_index_turn(state: Path, memory: str, start: int) -> float:
    """After a million's last turn, the index is removed."""
    dedup = new_index(state, memory)
    seconds = add_range(dedup, start, start + TURN, clock=time.process_time)
    if start + TURN == MILLION:
        dedup.close()
        new_index.cache_clear()
        shutil.rmtree(state)
    return seconds


def stalls(folder: Path, originals: int, memory: str = "1GB") -> None:
    """How long each batch waits, by the wall clock."""
    with Deduplicator(state=folder, memory=memory) as dedup:
        seconds = [add_range(dedup, at, at + BATCH) for at in range(0, originals, BATCH)]
    median, rare = statistics.median(seconds), statistics.quantiles(seconds, n=100)[-1]
    print_header("median", "99th percentile", "slowest", "slowest over median")
    times = (f"{each * 1000:.0f} ms" for each in (median, rare, max(seconds)))
    print_row(*times, f"{max(seconds) / median:.1f}")


def level(folder: Path, originals: int) -> None:
    """Ten windows of steady input. Memory and disk are the highest in each."""
    print_header("window", "µs each", "slowest batch", "RSS", "disk")
    window = originals // 10
    with Deduplicator(state=folder, window=f"{window}s") as dedup:
        for number in range(10):
            seconds, memory, disk = [], [], []
            for start in range(number * window, (number + 1) * window, BATCH):
                seconds.append(add_range(dedup, start, start + BATCH, timed=True))
                memory.append(rss_bytes())
                disk.append(folder_bytes(folder))
            print_row(
                number + 1,
                f"{sum(seconds) / window * 1e6:.1f}",
                f"{max(seconds):.2f} s",
                f"{max(memory) / MB:.0f} MB",
                f"{max(disk) / MB:.0f} MB",
            )


def scopes(folder: Path, originals: int) -> None:
    """All in one scope, then each in its own."""
    print_header("scopes", "µs each", "RSS", "disk")
    for count in 1, originals:
        # A process of its own, so that neither inherits the other's memory.
        with ProcessPoolExecutor(1) as pool:
            print_row(*pool.submit(in_scopes, folder / str(count), originals, count).result())


def in_scopes(state: Path, originals: int, count: int) -> list[str]:
    with Deduplicator(state=state) as dedup:
        seconds, memory = add_range(dedup, 0, originals, scopes=count), rss_bytes()
    sizes = (f"{size / MB:.0f} MB" for size in (memory, folder_bytes(state)))
    return [f"{count:,}", f"{seconds / originals * 1e6:.1f}", *sizes]


def add_range(
    dedup: Deduplicator,
    first: int,
    end: int,
    *,
    timed: bool = False,
    scopes: int = 0,
    clock: Callable[[], float] = time.perf_counter,
) -> float:
    """The seconds spent in `add_many`. With `timed`, documents are a second apart."""
    seconds = 0.0
    for start in range(first, end, BATCH):
        numbers, texts = range(start, start + BATCH), as_texts(word_numbers(start, BATCH))
        ids = list(map(str, numbers))
        sites = [f"site{number % scopes}" for number in numbers] if scopes else None
        started = clock()
        dedup.add_many(ids, texts, scopes=sites, times=numbers if timed else None)
        seconds += clock() - started
    return seconds


def rss_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


EXPERIMENTS = {
    "budget": (budget, 3_000_000),
    "growth": (growth, 10_000_000),
    "stalls": (stalls, 3_000_000),
    "level": (level, 3_000_000),
    "scopes": (scopes, 1_000_000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=EXPERIMENTS)
    parser.add_argument("--originals", type=int, help=f"a multiple of {10 * BATCH}")
    parser.add_argument("--memory", help="for growth and stalls")
    options = parser.parse_args()
    experiment, usual = EXPERIMENTS[options.experiment]
    with tempfile.TemporaryDirectory() as temporary, cores(1):
        memory = [options.memory] if options.memory else []
        experiment(Path(temporary), options.originals or usual, *memory)
