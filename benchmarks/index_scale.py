"""The index on generated text: under a memory budget, as it grows, and over many windows.

python -m benchmarks.index_scale budget|growth|level|scopes [--originals N]

Needs Linux, and about 2 KB in TMPDIR for each original.
"""

import argparse
import filecmp
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.generated import as_texts, with_new_ending, word_numbers
from benchmarks.measuring import cores, print_header, print_row
from stream_dedup import Deduplicator
from stream_dedup.index.folder import folder_bytes

BATCH = 2000
MB = 2**20


def budget(folder: Path, originals: int) -> None:
    """`run` over the originals, then near-copies of the first 10,000, at several budgets."""
    corpus, copies = folder / "corpus.jsonl", 5 * BATCH
    with corpus.open("w") as file:
        for start in range(0, originals + copies, BATCH):
            numbers = word_numbers(start % originals, BATCH)
            texts = as_texts(numbers if start < originals else with_new_ending(numbers, 2))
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


def growth(folder: Path, originals: int) -> None:
    """`add_many` with the default budget, in ten steps."""
    print_header("originals", "µs each, last step", "ratio", "RSS, bytes each", "disk, bytes each")
    step, first_seconds = originals // 10, None
    with Deduplicator(state=folder) as dedup:
        before = rss_bytes()
        for end in range(step, originals + 1, step):
            seconds = add_range(dedup, end - step, end)
            first_seconds = first_seconds or seconds
            print_row(
                f"{end:,}",
                f"{seconds / step * 1e6:.1f}",
                f"{seconds / first_seconds:.2f}",
                round((rss_bytes() - before) / end),
                round(folder_bytes(folder) / end),
            )
    started = time.perf_counter()
    with Deduplicator(state=folder) as dedup:
        seconds = time.perf_counter() - started
        [oldest] = as_texts(with_new_ending(word_numbers(0, 1), 2))
        print(f"\nReopened in {seconds:.1f} s. A copy of the oldest is {dedup.check(oldest)}")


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
    dedup: Deduplicator, first: int, end: int, *, timed: bool = False, scopes: int = 0
) -> float:
    """The seconds spent in `add_many`. With `timed`, documents are a second apart."""
    seconds = 0.0
    for start in range(first, end, BATCH):
        numbers, texts = range(start, start + BATCH), as_texts(word_numbers(start, BATCH))
        ids = list(map(str, numbers))
        sites = [f"site{number % scopes}" for number in numbers] if scopes else None
        started = time.perf_counter()
        dedup.add_many(ids, texts, scopes=sites, times=numbers if timed else None)
        seconds += time.perf_counter() - started
    return seconds


def rss_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


EXPERIMENTS = {
    "budget": (budget, 3_000_000),
    "growth": (growth, 10_000_000),
    "level": (level, 3_000_000),
    "scopes": (scopes, 1_000_000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=EXPERIMENTS)
    parser.add_argument("--originals", type=int, help=f"a multiple of {10 * BATCH}")
    options = parser.parse_args()
    experiment, usual = EXPERIMENTS[options.experiment]
    with tempfile.TemporaryDirectory() as temporary, cores(1):
        experiment(Path(temporary), options.originals or usual)
