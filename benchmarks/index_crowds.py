"""Pages that share a template: the time they take, and how many are wrongly merged.

python -m benchmarks.index_crowds template|curve
"""

import argparse
import time
from unittest.mock import patch

from benchmarks.generated import (
    as_texts,
    with_light_edits,
    with_new_ending,
    with_template,
    word_numbers,
)
from benchmarks.measuring import cores, print_header, print_row
from stream_dedup import Deduplicator


def template() -> None:
    """100,000 pages of 200 words, then a near-copy (similarity 0.9) of every tenth."""
    print_header("pages", "µs each", "ratio", "merged", "copies found")
    unrelated, first_seconds = word_numbers(0, 100_000, 200), None
    for name, pages in ("unrelated", unrelated), ("templated", with_template(unrelated, 150)):
        ids, texts = list(map(str, range(len(pages)))), as_texts(pages)
        with Deduplicator() as dedup:
            started = time.perf_counter()
            verdicts = dedup.add_many(ids, texts)
            seconds = time.perf_counter() - started
            copies = dedup.add_many(ids[::10], as_texts(with_light_edits(pages[::10], 3)))
        first_seconds = first_seconds or seconds
        found = sum(copy.duplicate_of == id for copy, id in zip(copies, ids[::10], strict=True))
        print_row(
            name,
            f"{seconds / len(pages) * 1e6:.1f}",
            f"{seconds / first_seconds:.2f}",
            sum(verdict.status == "duplicate" for verdict in verdicts),
            f"{found:,} of {len(copies):,}",
        )


def curve() -> None:
    """The share of pages lost at threshold 0.8, in sites where every pair is equally similar."""
    sizes = 2, 10, 100, 2000
    print_header(
        "similarity",
        *(f"sites of {size:,}" for size in sizes),
        "2,000, no margin",
        "copies at 0.85 found",
        "at 0.9",
    )
    for similarity in 0.65, 0.7, 0.725, 0.75, 0.775:
        losses = [lost_and_found(similarity, size) for size in sizes]
        with patch("stream_dedup.dedup.rule._MARGIN_SHARE", 0):
            unguarded, *_ = lost_and_found(similarity, sizes[-1])
        shares = [lost for lost, *_ in losses] + [unguarded, *losses[-1][1:]]
        print_row(similarity, *(f"{share:.2%}" for share in shares))


def lost_and_found(similarity: float, site_size: int) -> list[float]:
    """Of 40,000 pages, the share merged. Then the shares found of copies at 0.85 and at 0.9."""
    pages, features = 40_000, 400

    def shared(jaccard: float) -> int:
        return round(2 * features * jaccard / (1 + jaccard))

    numbers = word_numbers(site_size, pages, features + 2)
    for start in range(0, pages, site_size):
        site = slice(start, start + site_size)
        numbers[site] = with_template(numbers[site], shared(similarity) + 2)
    with Deduplicator(require=()) as dedup:  # a guard would hide what the estimate does
        verdicts = dedup.add_many(range(pages), as_texts(numbers))
        kept = [at for at, verdict in enumerate(verdicts) if verdict.status == "original"]
        shares = [1 - len(kept) / pages]
        for jaccard, sample in (0.85, kept[0::20]), (0.9, kept[10::20]):
            texts = as_texts(with_new_ending(numbers[sample], features - shared(jaccard)))
            copies = zip(sample, dedup.add_many(sample, texts), strict=True)
            shares.append(sum(copy.duplicate_of == str(at) for at, copy in copies) / len(sample))
    return shares


if __name__ == "__main__":
    experiments = {"template": template, "curve": curve}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=experiments)
    with cores(1):
        experiments[parser.parse_args().experiment]()
