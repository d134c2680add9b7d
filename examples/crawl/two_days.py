"""Crawls a small site on two days, and prints which pages are copies and which changed."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from examples.crawl.website import Website

SPIDER = Path(__file__).with_name("spider.py")


def crawl(urls, **settings):
    """Runs the spider in a new process. Returns the verdicts by URL, the items and the log."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "items.jsonl")
        command = [sys.executable, "-m", "scrapy", "runspider", SPIDER, "-a", f"urls={urls}"]
        command += ["-L", "INFO", "-O", output]
        command += [f"--set={name}={value}" for name, value in settings.items()]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode or "ERROR:" in done.stderr:
            raise RuntimeError(f"the crawl failed:\n{done.stderr}")
        items = [json.loads(line)["url"] for line in output.read_text().splitlines()]
    pages = map(json.loads, done.stdout.splitlines())
    return {page["url"]: page["dedup"] for page in pages}, items, done.stderr


def report(day, site, state):
    verdicts, items, _ = crawl(
        f"{site.url}/", STREAM_DEDUP_STATE=state, STREAM_DEDUP_DROP_UNCHANGED=True
    )
    print(f"{day}: {len(verdicts)} pages fetched, {len(items)} items kept")
    for url, verdict in sorted(verdicts.items()):
        if verdict["status"] == "duplicate":
            outcome = f"a copy of {verdict['duplicate_of']} ({verdict['similarity']:.2f})"
        else:
            outcome = verdict["change"]
        print(f"  {url.removeprefix(site.url):<24}{outcome.replace(site.url, '')}")


def main():
    with Website() as site, tempfile.TemporaryDirectory() as state:
        report("Day 1", site, state)
        site.next_day()
        report("Day 2", site, state)


if __name__ == "__main__":
    main()
