"""Checks `stream-dedup run` on real pages and crawls. Exits with 1 if a check fails.

python -m benchmarks.crawl --articles DIR --legacy DIR --warcs DIR
"""

import argparse
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path
from statistics import median

from warcio import ArchiveIterator

from benchmarks.articles import fetched_again, read_pages
from benchmarks.measuring import print_header, print_row
from benchmarks.running import feed, stream_dedup, write_records


def check_articles(folder: Path, scratch: Path) -> bool:
    pages = read_pages(folder)
    events = feed(folder, "--format=html", "--threshold=0.25")
    closest = max(event["similarity"] or 0 for event in events)
    print(f"The closest pair of {len(pages)} articles: {closest or 'under 0.25'}")
    print_header("fetched again with other", "dropped", "only named", "median similarity")
    wrong = 0
    for changes, keeps_times in ("menus and adverts", True), ("menus, adverts and times", False):
        again = [fetched_again(page, n, keeps_times=keeps_times) for n, page in enumerate(pages)]
        records = ({"id": number, "html": html} for number, html in enumerate(pages + again))
        events = feed(write_records(scratch / "pages", records), "--html-field=html")
        dropped, named = (
            [e["similarity"] for n, e in enumerate(events[len(pages) :]) if e.get(key) == str(n)]
            for key in ("duplicate_of", "similar_to")
        )
        print_row(changes, len(dropped), len(named), median(dropped + named))
        wrong += sum(event["status"] == "duplicate" for event in events) - len(dropped)
    # A missed copy is a figure to report. A page dropped as a copy of another one is a failure.
    return not wrong


def check_legacy(folder: Path, scratch: Path) -> bool:
    print_header("page", "declared", "similarity to its UTF-8 twin")
    results = []
    for path in sorted(folder.glob("*.html")):
        content = path.read_bytes()
        declared = re.search(rb"""<meta[^>]*charset=["']?([\w-]+)""", content, re.IGNORECASE)
        label = declared[1].decode().lower() if declared else "none"
        encoding = {"none": "utf-8", "iso-8859-1": "cp1252", "gb2312": "gb18030"}.get(label, label)
        (scratch / "twin.html").write_bytes(content.decode(encoding, "replace").encode())
        results.append(feed(path, scratch / "twin.html")[1]["similarity"])
        print_row(path.name, label, results[-1])
    return bool(results) and all(results)


def warcio_reading(path: Path) -> Counter:
    """Each record as warcio sees it. Some archives have wrong digests to begin with."""
    with path.open("rb") as file:
        return Counter(
            (r.rec_headers.to_str(), r.content_stream().read(), r.digest_checker.passed)
            for r in ArchiveIterator(file, check_digests=True)
        )


def check_warcs(folder: Path, scratch: Path) -> bool:
    print_header("archive", "records", "pages", "duplicates", "the rest reads the same in warcio")
    results = []
    for path in sorted(folder.iterdir()):
        statuses = Counter(event["status"] for event in feed(path))
        stream_dedup("run", path, "--mode=filter", "--output", scratch / "kept.warc.gz")
        before, after = warcio_reading(path), warcio_reading(scratch / "kept.warc.gz")
        results.append(after <= before and (before - after).total() == statuses["duplicate"])
        print_row(path.name, before.total(), statuses.total(), statuses["duplicate"], results[-1])
    return bool(results) and all(results)


def main() -> None:
    checks = {"articles": check_articles, "legacy": check_legacy, "warcs": check_warcs}
    parser = argparse.ArgumentParser(description=__doc__)
    for name in checks:
        parser.add_argument(f"--{name}", type=Path, metavar="DIR")
    folders = {name: folder for name, folder in vars(parser.parse_args()).items() if folder}
    if not folders:
        parser.error("give at least one folder")
    with tempfile.TemporaryDirectory() as scratch:
        results = [checks[name](folder, Path(scratch)) for name, folder in folders.items()]
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
