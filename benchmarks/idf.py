"""What --idf does for whole pages and for labelled records (`text` and `cluster`).

python -m benchmarks.idf --articles DIR --labelled FILE.jsonl.gz...
"""

import argparse
import tempfile
from itertools import combinations
from pathlib import Path

from resiliparse.extract.html2text import extract_plain_text

from benchmarks.articles import fetched_again, read_pages
from benchmarks.measuring import print_header, print_row, read_texts, write_texts
from benchmarks.running import feed, stream_dedup
from stream_dedup import Deduplicator, Sketcher

THRESHOLDS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8)


def build_table(texts: list[str], shingle: int, scratch: Path) -> Path:
    write_texts(scratch / "sample", texts)
    stream_dedup("idf", scratch / "sample", "--shingle", shingle, "--output", scratch / "idf")
    return scratch / "idf"


def whole_pages(folder: Path, scratch: Path) -> None:
    pages = read_pages(folder)
    texts = [extract_plain_text(page) for page in pages]
    again = [extract_plain_text(fetched_again(page, seed)) for seed, page in enumerate(pages)]
    write_texts(scratch / "both", texts + again)
    print_header("table from", "closest different pages", "pairs over 0.5", "copies found at 0.8")
    for name, sample in ("none", []), ("every other page", texts[::2]), ("all pages", texts):
        table = build_table(sample, 3, scratch) if sample else None
        sets = map(Sketcher(idf=table).weighted_set, texts)
        pairs = [first.similarity(second) for first, second in combinations(sets, 2)]
        options = ["--require=none", *(["--idf", table] if table else [])]
        copies = feed(scratch / "both", *options)[len(texts) :]
        found = sum(event["duplicate_of"] == str(n) for n, event in enumerate(copies))
        print_row(name, f"{max(pairs):.2f}", sum(pair > 0.5 for pair in pairs), found)


def f1(texts: list[str], clusters: list[str], sketcher: Sketcher, threshold: float) -> float:
    """A record is rightly dropped if it matches one of its own cluster."""
    with Deduplicator(threshold=threshold, sketcher=sketcher) as dedup:
        verdicts = dedup.add_many(clusters, texts)
    right = sum(v.duplicate_of == cluster for v, cluster in zip(verdicts, clusters, strict=True))
    dropped = sum(verdict.status == "duplicate" for verdict in verdicts)
    return 2 * right / (dropped + len(clusters) - len(set(clusters)))


def labelled(paths: list[Path], scratch: Path) -> None:
    print_header("records", "shingle", "IDF", *(f"F1 at {t}" for t in THRESHOLDS))
    for path in paths:
        texts, clusters = read_texts(path), read_texts(path, "cluster")
        for shingle in 1, 3:
            for table in None, build_table(texts, shingle, scratch):
                sketcher = Sketcher(shingle=shingle, idf=table, require=())
                scores = (f"{f1(texts, clusters, sketcher, t):.3f}" for t in THRESHOLDS)
                print_row(path.name.partition(".")[0], shingle, "yes" if table else "no", *scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--articles", type=Path, metavar="DIR")
    parser.add_argument("--labelled", type=Path, nargs="+", metavar="FILE")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.articles:
            whole_pages(options.articles, Path(scratch))
        if options.labelled:
            labelled(options.labelled, Path(scratch))


if __name__ == "__main__":
    main()
