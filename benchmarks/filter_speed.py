"""Documents per second on one core: this library with durable state, beside peers in memory.

    python -m benchmarks.filter_speed peers|calls|texts CORPUS.jsonl[.gz]

`peers` compares four libraries on the corpus, with their accuracy. `calls` compares each method
with gaoya. `texts` does so on longer and non-Latin texts, which it makes from a corpus in English.
"""

import argparse
import re
import string
import tempfile
import zlib
from functools import partial
from pathlib import Path

from benchmarks import filters
from benchmarks.measuring import best_seconds, cores, print_header, print_row, read_texts
from benchmarks.truth import Truth
from stream_dedup import Deduplicator

ROUNDS = 3


def compare_peers(texts: list[str]) -> None:
    truth, found = Truth(texts, filters.THRESHOLD), {}

    def run(name: str) -> None:
        found[name] = getattr(filters, f"with_{name}")(texts)

    names = "stream_dedup", "no_guard", "gaoya", "rensa", "datasketch"
    seconds = best_seconds({name: partial(run, name) for name in names}, ROUNDS)
    print_header("library", "documents/s", "ours is faster by", "precision", "recall", "F1")
    for name in names:
        score = truth.score(found[name])
        print_row(
            name,
            f"{len(texts) / seconds[name]:,.0f}",
            f"{seconds[name] / seconds['stream_dedup']:.1f}",
            *(f"{value:.3f}" for value in (score.precision, score.recall, score.f1)),
        )


def compare_calls(texts: list[str]) -> None:
    """For the look-ups, every second text is indexed, and the others are looked up."""
    indexed, sought = texts[::2], [text for text in texts[1::2] if text]
    index = filters.gaoya_index()
    for at, text in enumerate(indexed):
        if text and not index.query(text):
            index.insert_document(at, text)
    with tempfile.TemporaryDirectory() as state, Deduplicator(state=state) as dedup:
        dedup.add_many(range(len(indexed)), indexed)
        calls = {
            "add": partial(filters.with_stream_dedup_singly, texts),
            "add_many": partial(filters.with_stream_dedup, texts),
            "query, then insert": partial(filters.with_gaoya, texts),
            "check": lambda: list(map(dedup.check, sought)),
            "query": lambda: list(map(index.query, sought)),
        }
        seconds = best_seconds(calls, 3 * ROUNDS)
    print_header("ours", "documents/s", "gaoya", "documents/s", "ratio")
    for ours, theirs, count in (
        ("add", "query, then insert", len(texts)),
        ("add_many", "query, then insert", len(texts)),
        ("check", "query", len(sought)),
    ):
        rates = [f"{count / seconds[name]:,.0f}" for name in (ours, theirs)]
        print_row(ours, rates[0], theirs, rates[1], f"{seconds[theirs] / seconds[ours]:.2f}")


def respelled(texts: list[str], small: str, capital: str, space: str = " ") -> list[str]:
    """With the 26 letters from `small` and from `capital` on in place of a to z and A to Z."""
    letters = "".join(chr(ord(first) + at) for first in (small, capital) for at in range(26))
    table = str.maketrans(string.ascii_letters, letters) | {ord(" "): space}
    return [text.translate(table) for text in texts]


def in_han(texts: list[str]) -> list[str]:
    """With two of 3,000 Han characters for each word, and no spaces."""

    def characters(word: re.Match[str]) -> str:
        number = zlib.crc32(word[1].lower().encode())
        return chr(0x4E00 + number % 3000) + chr(0x4E00 + number // 3000 % 3000)

    return [re.sub(r"([A-Za-z]+)\s*", characters, text) for text in texts]


def compare_texts(texts: list[str]) -> None:
    # gaoya finds no words in a script without spaces, so there it gets our runs of characters.
    variants = {
        "eight joined": (
            ["\n".join(texts[at : at + 8]) for at in range(0, len(texts), 8)],
            "word",
            3,
        ),
        "Cyrillic": (respelled(texts, "а", "А"), "word", 3),
        "Devanagari": (respelled(texts, "क", "क"), "word", 3),
        "Han": (in_han(texts), "char", 3),
        "Thai": (respelled(texts, "ก", "ก", space=""), "char", 6),
    }
    print_header("text", "characters each", "ours, documents/s", "gaoya", "ratio")
    for name, (variant, analyzer, length) in variants.items():
        calls = {
            "ours": partial(filters.with_stream_dedup, variant),
            "gaoya": partial(filters.with_gaoya, variant, analyzer, length),
        }
        ours, gaoya = (len(variant) / took for took in best_seconds(calls, ROUNDS).values())
        size = sum(map(len, variant)) / len(variant)
        print_row(name, f"{size:,.0f}", f"{ours:,.0f}", f"{gaoya:,.0f}", f"{ours / gaoya:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    measures = {"peers": compare_peers, "calls": compare_calls, "texts": compare_texts}
    parser.add_argument("measure", choices=measures)
    parser.add_argument("corpus", type=Path)
    options = parser.parse_args()
    with cores(1):
        measures[options.measure](read_texts(options.corpus))
