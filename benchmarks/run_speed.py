"""`stream-dedup run` on one core and on two, beside `add_many`, all with durable state.

    python -m benchmarks.run_speed CORPUS.jsonl[.gz]

The corpus is repeated, each time with its letters in another cipher, so that the repeats are new
texts. Times are of the whole process, start-up included, tagging a plain file to /dev/null.
"""

import argparse
import random
import string
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.filters import with_stream_dedup
from benchmarks.measuring import (
    best_seconds,
    cores,
    print_header,
    print_row,
    read_texts,
    write_texts,
)

COMMAND = Path(sys.executable).with_name("stream-dedup")


def enciphered(texts: list[str], seed: int) -> list[str]:
    letters = "".join(random.Random(seed).sample(string.ascii_lowercase, 26))
    table = str.maketrans(string.ascii_letters, letters + letters.upper())
    return [text.translate(table) for text in texts]


def add_many(texts: list[str]) -> None:
    with cores(1):
        with_stream_dedup(texts)


def run(corpus: Path, count: int, mode: str = "tag", keep: bool = False) -> bytes:
    with tempfile.TemporaryDirectory() as state, cores(count):
        return subprocess.run(
            [COMMAND, "run", corpus, "--state", state, "--mode", mode],
            stdout=subprocess.PIPE if keep else subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=True,
        ).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--repeats", type=int, default=15)
    options = parser.parse_args()
    once = read_texts(options.corpus)
    texts = [text for seed in range(options.repeats) for text in enciphered(once, seed)]
    with tempfile.TemporaryDirectory() as folder:
        corpus = Path(folder, "corpus.jsonl")
        write_texts(corpus, texts)
        if run(corpus, 1, "feed", keep=True) != run(corpus, 2, "feed", keep=True):
            sys.exit("one core and two gave different verdicts")
        calls = {
            "add_many, one core": partial(add_many, texts),
            "run, one core": partial(run, corpus, 1),
            "run, two cores": partial(run, corpus, 2),
        }
        seconds = best_seconds(calls, rounds=3)
    print(f"{len(texts):,} documents, with the same verdicts on one core and on two")
    print_header("", "documents/s", "times the row above")
    above = None
    for name, took in seconds.items():
        print_row(name, f"{len(texts) / took:,.0f}", f"{above / took:.2f}" if above else "")
        above = took
    help_seconds = best_seconds(
        {"help": partial(subprocess.check_output, [COMMAND, "run", "--help"])}, 5
    )
    print(f"\n`run --help` takes {help_seconds['help']:.2f} s")


if __name__ == "__main__":
    main()
