"""Peak memory of `stream-dedup run` as a folder of shards grows, at a fixed --memory. Linux only.

    python -m benchmarks.run_memory [--format jsonl] [--rows 1000000 10000000] [--memory 128MB]

Every row is an original of 20 generated words. The shards are tagged into an output folder, with
--state. Memory is the greatest total of the run's processes, with pages that they share counted
once (PSS), sampled ten times a second.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.generated import as_texts, word_numbers
from benchmarks.measuring import print_header, print_row, write_texts
from benchmarks.running import COMMAND

SHARD_ROWS = 500_000


def write_shard(path: Path, seed: int) -> None:
    texts = as_texts(word_numbers(seed, SHARD_ROWS, words=20))
    if path.suffix == ".parquet":
        pq.write_table(pa.table({"id": range(SHARD_ROWS), "text": texts}), path)
    else:
        write_texts(path, texts)


def memory_of(pid: int) -> int:
    """In KB, with its children."""
    own = re.search(r"Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return (int(own[1]) if own else 0) + sum(memory_of(int(child)) for child in children)


def peak_megabytes(shards: Path, memory: str) -> int:
    peak = 0
    with tempfile.TemporaryDirectory() as folder:
        options = f"--output={folder}/out/", f"--state={folder}/state", f"--memory={memory}"
        process = subprocess.Popen([*COMMAND, "run", shards, *options], stderr=subprocess.PIPE)
        while process.poll() is None:
            with suppress(OSError):  # it has just ended
                peak = max(peak, memory_of(process.pid))
            time.sleep(0.1)
    if process.returncode:
        sys.exit(process.communicate()[1].decode())
    return peak // 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--format", choices=["parquet", "jsonl"], default="parquet")
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6, 3 * 10**6, 10**7])
    parser.add_argument("--memory", default="128MB")
    options = parser.parse_args()
    print_header("Rows", f"Peak memory, {options.format}")
    with tempfile.TemporaryDirectory() as folder:
        for rows in sorted(options.rows):
            shards = max(1, rows // SHARD_ROWS)
            for seed in range(shards):
                if not (path := Path(folder, f"{seed:05}.{options.format}")).exists():
                    write_shard(path, seed)
            peak = peak_megabytes(Path(folder), options.memory)
            print_row(f"{shards * SHARD_ROWS:,}", f"{peak} MB")


if __name__ == "__main__":
    main()
