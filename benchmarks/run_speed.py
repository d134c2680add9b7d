"""`stream-dedup run` on one core and on two, for JSON Lines, Parquet and web pages.

    python -m benchmarks.run_speed [CORPUS.jsonl[.gz]] [--pages FOLDER] [--mode feed]

The corpus is repeated, each time with its letters in another cipher, so that the repeats are new
texts. The folder's HTML files are repeated as they are, in one WARC. Times are of the whole process
with --state, start-up included, writing to /dev/null. `add_many` is there for comparison.
"""

import argparse
import gzip
import random
import string
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pyarrow.json
import pyarrow.parquet

from benchmarks.measuring import (
    best_seconds,
    cores,
    print_header,
    print_row,
    read_texts,
    write_texts,
)
from stream_dedup import Deduplicator

COMMAND = Path(sys.executable).with_name("stream-dedup")


def enciphered(texts: list[str], seed: int) -> list[str]:
    letters = "".join(random.Random(seed).sample(string.ascii_lowercase, 26))
    table = str.maketrans(string.ascii_letters, letters + letters.upper())
    return [text.translate(table) for text in texts]


def write_formats(folder: Path, texts: list[str]) -> dict[str, Path]:
    write_texts(lines := folder / "lines", texts)
    table = pyarrow.json.read_json(lines)
    for codec in "none", "snappy":
        pyarrow.parquet.write_table(table, folder / codec, compression=codec)
    (folder / "gzip").write_bytes(gzip.compress(lines.read_bytes(), 1))
    names = {"lines": "JSON Lines", "none": "Parquet"}
    names |= {"gzip": "JSON Lines, gzip", "snappy": "Parquet, Snappy"}
    return {name: folder / file for file, name in names.items()}


def write_warc(path: Path, pages: list[bytes], repeats: int) -> None:
    head = b"WARC/1.1\r\nWARC-Type: resource\r\nWARC-Target-URI: page:%d\r\n"
    head += b"WARC-Date: 2025-03-01T00:00:00Z\r\nContent-Type: text/html\r\n"
    head += b"Content-Length: %d\r\n\r\n"
    records = (head % (at, len(page)) + page + b"\r\n\r\n" for at, page in enumerate(pages))
    path.write_bytes(b"".join(map(gzip.compress, records)) * repeats)


def add_many(texts: list[str]) -> None:
    with tempfile.TemporaryDirectory() as state, cores(1), Deduplicator(state=state) as dedup:
        for start in range(0, len(texts), 1000):
            batch = texts[start : start + 1000]
            dedup.add_many(range(start, start + len(batch)), batch)


def run(corpus: Path, count: int, mode: str = "tag", keep: bool = False) -> bytes:
    with tempfile.TemporaryDirectory() as state, cores(count):
        return subprocess.run(
            [COMMAND, "run", corpus, "--state", state, "--mode", mode],
            stdout=subprocess.PIPE if keep else subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=True,
        ).stdout


def compare_cores(inputs: dict[str, Path], count: int, mode: str, rounds: int) -> None:
    """The inputs hold the same `count` records."""
    verdicts = {run(path, 2, "feed", keep=True) for path in inputs.values()}
    verdicts.add(run(next(iter(inputs.values())), 1, "feed", keep=True))
    if len(verdicts) > 1:
        sys.exit("the verdicts depend on the cores or the format")
    calls = {
        f"{name} {n}": partial(run, path, n, mode) for name, path in inputs.items() for n in (1, 2)
    }
    seconds = best_seconds(calls, rounds)
    for name in inputs:
        one, two = seconds[f"{name} 1"], seconds[f"{name} 2"]
        print_row(
            name, f"{count:,}", f"{count / one:,.0f}", f"{count / two:,.0f}", f"{one / two:.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, nargs="?")
    parser.add_argument("--pages", type=Path)
    parser.add_argument("--mode", default="tag")
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    how = options.mode, options.rounds
    print_header("Input", "Records", "One core, a second", "Two cores", "Gain")
    with tempfile.TemporaryDirectory() as folder:
        if options.corpus:
            once = read_texts(options.corpus)
            texts = [text for seed in range(options.repeats) for text in enciphered(once, seed)]
            compare_cores(write_formats(Path(folder), texts), len(texts), *how)
            took = best_seconds({"": partial(add_many, texts)}, options.rounds)[""]
            print_row("`add_many`", f"{len(texts):,}", f"{len(texts) / took:,.0f}", "", "")
        if options.pages:
            files = sorted(options.pages.rglob("*.html*"))
            pages = [(gzip.open if f.suffix == ".gz" else open)(f, "rb").read() for f in files]
            write_warc(warc := Path(folder, "pages.warc.gz"), pages, options.repeats)
            compare_cores({"Web pages": warc}, len(pages) * options.repeats, *how)


if __name__ == "__main__":
    main()
