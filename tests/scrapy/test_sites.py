"""Real crawls of many sites on two days, without the add-on and with each of its backends."""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.scrapy import sites
from tests.serve.serving import serving

PATIENCE, CONCURRENCY = 4, 4
FINITE = [
    sites.category,
    sites.data_in_script,
    sites.search_form,
    sites.item_finished_elsewhere,
    sites.print_version_first,
    sites.session_ids,
    sites.moved_start_page,
    sites.listing_shifts,
    sites.long_archive,
    sites.listing_among_copies,
    sites.long_book,
    sites.wide_mirror,
]


class Crawl(NamedTuple):
    items: list[str]
    requested: list[str]


def two_days(functions, settings_for):
    """Each site's two crawls. One process crawls all sites, since starting it takes longest."""
    crawls = {function: [] for function in functions}
    with ExitStack() as stack:
        served = [stack.enter_context(sites.Site(function)) for function in functions]
        common = {"CONCURRENT_REQUESTS": CONCURRENCY, "CLOSESPIDER_PAGECOUNT": 200}
        plan = {f"{site.url}/": common | settings_for(site.pages.__name__) for site in served}
        for _ in range(2):
            command = [sys.executable, "-m", sites.__name__, json.dumps(plan)]
            root = Path(__file__).parents[2]
            done = subprocess.run(command, capture_output=True, text=True, cwd=root)
            assert (done.returncode, done.stderr) == (0, "")
            items = [json.loads(line) for line in done.stdout.splitlines()]
            for site in served:
                own = [each["item"] for each in items if each["url"].startswith(f"{site.url}/")]
                crawls[site.pages].append(Crawl(own, site.requested))
                site.day, site.requested = 2, []
    return crawls


@pytest.fixture(scope="module")
def plain():
    return two_days(FINITE, lambda name: {})


@pytest.fixture(scope="module", params=["STATE", "URL"])
def filtered(request, tmp_path_factory):
    """The crawlers of all sites share the service, and some of the sites have the same pages."""
    folder = tmp_path_factory.mktemp("states")
    settings = {"ADDONS": {"stream_dedup.scrapy.Addon": 0}, "STREAM_DEDUP_PATIENCE": PATIENCE}
    functions = [*FINITE, sites.endless_calendar]
    if request.param == "STATE":
        return two_days(
            functions, lambda name: settings | {"STREAM_DEDUP_STATE": f"{folder}/{name}"}
        )
    with serving(folder / "state", "--upsert", "--jobs", "1") as service:
        settings["STREAM_DEDUP_URL"] = f"http://127.0.0.1:{service.port}"
        return two_days(functions, lambda name: settings)


@pytest.mark.parametrize("site", FINITE)
def test_no_item_is_lost(plain, filtered, site):
    for wanted, kept in zip(plain[site], filtered[site], strict=True):
        assert set(kept.items) == set(wanted.items) != set()


def test_an_endless_calendar_ends_on_each_day(filtered):
    for crawl in filtered[sites.endless_calendar]:
        # The start page has two links. Each begins a branch, whose pages have two links each.
        assert PATIENCE < len(crawl.requested) <= 3 + 2 * 2 * PATIENCE


def test_little_of_a_mirror_is_fetched(filtered):
    for crawl in filtered[sites.wide_mirror]:
        assert 1 < sum("mirror" in path for path in crawl.requested) <= PATIENCE + CONCURRENCY
        assert len(crawl.items) == 30
