"""Real crawls of sites on loopback, each in a process of its own, and the middlewares alone."""

import asyncio
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import pytest
from scrapy import Request, Spider
from scrapy.crawler import Crawler
from scrapy.http import HtmlResponse
from scrapy.settings import Settings
from scrapy.statscollectors import MemoryStatsCollector

from examples.crawl.two_days import crawl
from examples.crawl.website import ARTICLES, Website
from stream_dedup import Deduplicator, Html
from stream_dedup.errors import SettingsError
from stream_dedup.scrapy import Addon
from stream_dedup.scrapy.backends import open_backend
from stream_dedup.scrapy.middlewares import DropMiddleware, JudgeMiddleware
from tests.kafka.corpus import text
from tests.look_alikes import FIRST, SECOND, assert_kept
from tests.service.serving import page, serving

FIRST_PAGES = ["/", "/events", "/news", "/news/ferry", "/news/library", "/news/seals"]


def stats(log):
    return {name: int(count) for name, count in re.findall(r"'dedup/(\w+)': (\d+)", log)}


def pages(urls):
    """The paths, without what tells copies apart."""
    return sorted(re.sub(r"^http://[^/]+(/mirror)?|\?.*", "", url) for url in urls)


def test_two_crawlers_share_a_service_on_two_days(tmp_path):
    options = "--upsert", "--require", "page-heading"  # so that the calendar's pages are copies
    with Website() as site, serving(tmp_path / "state", *options, token="t") as service:
        settings = {
            "STREAM_DEDUP_URL": f"http://127.0.0.1:{service.port}/",
            "STREAM_DEDUP_TOKEN": "t",
            "STREAM_DEDUP_DROP_UNCHANGED": True,
        }

        def items_of_both():
            starts = [f"{root}/ {root}/news" for root in (site.url, f"{site.url}/mirror")]
            with ThreadPoolExecutor(2) as threads:
                results = list(threads.map(lambda start: crawl(start, **settings), starts))
            assert not [log for _, _, log in results if "errors" in stats(log)]
            assert len([path for path in site.requested if "month=" in path]) <= 6
            return pages(url for _, items, _ in results for url in items)

        assert items_of_both() == FIRST_PAGES
        site.next_day()
        assert items_of_both() == ["/news", "/news/bakery", "/news/ferry"]


class Sessions(Website):
    """Every link has a new session id."""

    def page(self, path):
        found = super().page(re.sub(r";sid=\d+", "", path))
        return found and re.sub(r'(href="/[^"?]*)', rf"\1;sid={len(self.requested)}", found)


def test_a_site_with_session_ids_is_crawled_again_with_a_state_folder(tmp_path):
    settings = {"STREAM_DEDUP_STATE": tmp_path, "CONCURRENT_REQUESTS": 1}
    with Sessions() as site:
        verdicts, items, log = crawl(f"{site.url}/", **settings)
        months = ["/events"] * 2  # the look-alikes that the example spider follows
        assert pages(re.sub(r";sid=\d+", "", url) for url in items) == sorted(FIRST_PAGES + months)
        counts = stats(log)
        assert counts["original"] == len(items)
        assert counts["duplicate"] == counts["items_dropped"] == len(verdicts) - len(items)
        assert counts["links_dropped"] > 0

        site.articles["tides"] = "Tides", text(1)
        site.articles["seals"] = ARTICLES["seals"][0], text(2)
        # The other reactor has no asyncio.
        reactor = {"TWISTED_REACTOR": "twisted.internet.selectreactor.SelectReactor"}
        verdicts, items, _ = crawl(f"{site.url}/", **settings, **reactor)
    assert verdicts[f"{site.url}/"]["change"] == "unchanged"
    assert {"/", "/news/seals", "/news/tides"} <= {*pages(re.sub(r";.*", "", url) for url in items)}
    assert not [url for url in items if "ferry" in url]


@contextmanager
def middlewares(**settings):
    """Yields a function that passes a page through both. It returns what is left of `output`."""
    crawler = Crawler(Spider, {f"STREAM_DEDUP_{name}": value for name, value in settings.items()})
    crawler.stats = MemoryStatsCollector(crawler)
    Addon().update_settings(crawler.settings)
    judge, drop = JudgeMiddleware(crawler), DropMiddleware(crawler)

    def visit(path, html, *output):
        request = Request(f"http://a.example{path}")
        response = HtmlResponse(request.url, body=html, encoding="utf-8", request=request)
        asyncio.run(judge.process_response(request, response))
        assert "dedup" in response.meta
        return list(drop.process_spider_output(response, output))

    try:
        yield visit
    finally:
        judge._close()


def test_a_mirror_that_comes_first_does_not_end_a_crawl_with_session_ids(tmp_path):
    start, link = page("Start", text(1)), Request("http://a.example/news")
    with middlewares(STATE=tmp_path) as visit:
        visit("/?sid=1", start)
    with middlewares(STATE=tmp_path) as visit:
        followed = [visit(path, start, link) for path in ("/mirror", "/?sid=2", "/?sid=3")]
    assert followed == [[], [link], []]


def test_a_spider_can_retry_a_duplicate(tmp_path):
    busy, again = page("Busy", text(1)), Request("http://a.example/b")
    retry = again.replace(meta={"retry_times": 1})  # as get_retry_request makes it
    with middlewares(STATE=tmp_path) as visit:
        visit("/a", busy)
        assert visit("/b", busy, again, retry) == [retry]


@pytest.mark.parametrize("backend", ["STATE", "URL"])
def test_an_unchanged_copy_yields_its_items_once_its_original_has_changed(tmp_path, backend):
    first, second, item = page("First", text(1)), page("Second", text(2)), {"a": 1}
    with ExitStack() as stack:
        place = tmp_path / "state"
        if backend == "URL":
            place = f"http://127.0.0.1:{stack.enter_context(serving(place, '--upsert')).port}"
        visit = stack.enter_context(middlewares(DROP_UNCHANGED=True, **{backend: place}))
        days = [
            (visit("/latest", latest, item), visit("/story", first, item))
            for latest in (first, second, second)
        ]
    assert days == [([item], []), ([item], [item]), ([], [])]


class Files(Website):
    def answer(self, path):
        self.requested.append(path)
        return {
            "html": (
                200,
                "text/html",
                page("A", f'{text(1, 300)} <a href="{path}.json">').encode(),
            ),
            "txt": (200, "text/plain", text(2).encode()),
            "json": (200, "application/json", f'["{text(3)}"]'.encode()),
            "png": (200, "image/png", b"\x89PNG\0\0"),
        }.get(path.rpartition(".")[2], (404, "text/html", page("Missing", text(4)).encode()))


@pytest.mark.parametrize("kept", ["ITEMS", "LINKS"])
def test_only_pages_and_texts_are_judged_and_each_half_can_be_switched_off(tmp_path, kept):
    settings = {
        "STREAM_DEDUP_STATE": tmp_path / "state",
        "STREAM_DEDUP_OPTIONS": '{"upsert": false}',
        f"STREAM_DEDUP_DROP_{kept}": False,
        "HTTPERROR_ALLOW_ALL": True,
        "DEPTH_LIMIT": 1,
    }
    with Files() as site:
        with Deduplicator(
            state=tmp_path / "state"
        ) as earlier:  # as a crawl without upsert leaves it
            earlier.add(f"{site.url}/a.html", Html(site.answer("/a.html")[2]))
            earlier.add(f"{site.url}/a.txt", text(2))
        names = [f"/{n}.{kind}" for n in "ab" for kind in ("html", "txt", "json", "png", "gone")]
        verdicts, items, log = crawl(" ".join(site.url + name for name in names), **settings)
    statuses = {url.removeprefix(site.url): v["status"] for url, v in verdicts.items() if v}
    copies = {"/b.html": "duplicate", "/b.txt": "duplicate"}
    assert statuses == {"/a.html": "original", "/a.txt": "original", **copies}
    dropped = {url.removeprefix(site.url) for url in verdicts.keys() - items}
    assert dropped == (set() if kept == "ITEMS" else {*copies})
    assert "/a.html.json" in site.requested
    assert ("/b.html.json" in site.requested) == (kept == "LINKS")
    assert log.count("so its links are not followed") == (kept == "ITEMS")


def test_pages_pass_while_the_service_is_frozen_and_the_crawl_goes_on_meanwhile():
    with Files() as site, socket.create_server(("127.0.0.1", 0)) as frozen:
        urls = [f"{site.url}/{name}" for name in ("a.txt", "b.txt", "c.png")]
        service = f"http://127.0.0.1:{frozen.getsockname()[1]}"
        verdicts, items, log = crawl(
            " ".join(urls), STREAM_DEDUP_URL=service, STREAM_DEDUP_TIMEOUT=1
        )
    assert verdicts == dict.fromkeys(urls)
    assert (items[0], sorted(items)) == (urls[2], urls)
    assert stats(log) == {"errors": 2}
    assert log.count("passes unjudged") == 1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "set either"),
        ({"STATE": "a", "URL": "http://127.0.0.1:1"}, "set either"),
        ({"URL": "127.0.0.1:1"}, "must be like"),
        ({"URL": "http://127.0.0.1:1", "OPTIONS": {"threshold": 0.9}}, "as flags"),
    ],
)
def test_wrong_settings(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        open_backend(Settings({f"STREAM_DEDUP_{name}": value for name, value in settings.items()}))


def test_the_verdict_of_a_look_alike_names_the_other_page(tmp_path):
    backend = open_backend(Settings({"STREAM_DEDUP_STATE": tmp_path}))
    with closing(backend):
        backend.add("http://a.example/1", "text", FIRST)
        assert_kept(backend.add("http://a.example/2", "text", SECOND), "http://a.example/1")


def test_an_endless_calendar_is_kept_and_ends_at_the_depth_for_look_alikes(tmp_path):
    with Website() as site:
        _, items, _ = crawl(
            f"{site.url}/", STREAM_DEDUP_STATE=tmp_path, STREAM_DEDUP_LOOK_ALIKE_DEPTH=4
        )
    months = {url.partition("month=")[2] for url in items if "month=" in url}
    assert months == {*"01234"}
