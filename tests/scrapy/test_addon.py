"""Real crawls of sites on loopback, each in a process of its own, and the middlewares alone."""

import asyncio
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.server import BaseHTTPRequestHandler

import pytest
from scrapy import FormRequest, Request, Spider
from scrapy.crawler import Crawler
from scrapy.exceptions import IgnoreRequest
from scrapy.http import HtmlResponse
from scrapy.settings import Settings
from scrapy.statscollectors import MemoryStatsCollector
from scrapy.utils.request import RequestFingerprinter

from examples.crawl.two_days import crawl
from examples.crawl.website import ARTICLES, Website
from stream_dedup import Deduplicator, Html
from stream_dedup.errors import SettingsError
from stream_dedup.scrapy import Addon
from stream_dedup.scrapy.backends import Judge, ServiceError, open_backend
from stream_dedup.scrapy.middlewares import DropMiddleware, JudgeMiddleware
from tests.kafka.corpus import text
from tests.look_alikes import FIRST, SECOND, assert_kept
from tests.serve.serving import page, serving

FIRST_PAGES = ["/", "/events", "/news", "/news/ferry", "/news/library", "/news/seals"]


def stats(log):
    return {name: int(count) for name, count in re.findall(r"'dedup/(\w+)': (\d+)", log)}


def pages(urls):
    """The paths, without what tells copies apart."""
    return sorted(re.sub(r"^http://[^/]+(/mirror)?|\?.*", "", url) for url in urls)


def test_two_crawlers_share_a_service_on_two_days(tmp_path):
    with Website() as site, serving(tmp_path / "state", "--upsert", token="t") as service:
        settings = {
            "STREAM_DEDUP_URL": f"http://127.0.0.1:{service.port}/",
            "STREAM_DEDUP_TOKEN": "t",
            "STREAM_DEDUP_DROP_UNCHANGED": True,
        }

        def items_of_both():
            starts = [f"{site.url}/news/{name}" for name in ("ferry", "seals")]
            with ThreadPoolExecutor(2) as threads:
                results = list(threads.map(lambda start: crawl(start, **settings), starts))
            assert not [log for _, _, log in results if "errors" in stats(log)]
            return {*pages(url for _, items, _ in results for url in items)}

        assert items_of_both() == {*FIRST_PAGES}
        site.next_day()
        # Where the two race for a page and its mirror, an unchanged item may come again.
        changed = {"/news", "/news/bakery", "/news/ferry"}
        assert changed <= items_of_both() < changed | {*FIRST_PAGES}


class Sessions(Website):
    """Every link has a new session id."""

    def page(self, path):
        found = super().page(re.sub(r";sid=\d+", "", path))
        return found and re.sub(r'(href="/[^"?]*)', rf"\1;sid={len(self.requested)}", found)


def test_a_site_with_session_ids_is_crawled_again_with_a_state_folder(tmp_path):
    settings = {"STREAM_DEDUP_STATE": tmp_path, "CONCURRENT_REQUESTS": 1}
    with Sessions() as site:
        verdicts, items, log = crawl(f"{site.url}/", **settings)
        assert {*pages(re.sub(r";sid=\d+", "", url) for url in items)} == {*FIRST_PAGES}
        counts = stats(log)
        assert counts["original"] == len(items)
        assert counts["duplicate"] == counts["items_dropped"] == len(verdicts) - len(items)
        assert counts["links_dropped"] > 0

        site.articles["tides"] = "Tides", text(1)
        site.articles["seals"] = ARTICLES["seals"][0], text(2)
        # The other reactor has no asyncio.
        reactor = {"TWISTED_REACTOR": "twisted.internet.selectreactor.SelectReactor"}
        settings["STREAM_DEDUP_DROP_UNCHANGED"] = True
        verdicts, items, _ = crawl(f"{site.url}/", **settings, **reactor)
    found = {*pages(re.sub(r";.*", "", url) for url in items)}
    assert {"/news", "/news/seals", "/news/tides"} <= found
    assert not {"/", "/news/ferry", "/news/library"} & found


@pytest.fixture(params=["STATE", "URL"])
def backend(request, tmp_path):
    if request.param == "STATE":
        yield {"STATE": tmp_path}
    else:
        with serving(tmp_path / "state", "--upsert", "--jobs", "1") as service:
            yield {"URL": f"http://127.0.0.1:{service.port}"}


class Middlewares:
    """Those of one crawl."""

    def __init__(self, **settings):
        crawler = Crawler(Spider, {f"STREAM_DEDUP_{key}": each for key, each in settings.items()})
        crawler.stats = MemoryStatsCollector(crawler)
        crawler.request_fingerprinter = RequestFingerprinter()
        Addon().update_settings(crawler.settings)
        self.judge, self.drop = JudgeMiddleware(crawler), DropMiddleware(crawler)
        self.drop._judge = self.judge

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.judge._close()

    def visit(self, request, html, *output):
        """Passes a page through both, and returns what is left of `output`."""
        request = link(request) if isinstance(request, str) else request
        response = HtmlResponse(request.url, body=html, encoding="utf-8", request=request)
        asyncio.run(self.judge.process_response(request, response))
        self.verdict = response.meta["dedup"]
        return list(self.drop.process_spider_output(response, output))

    def is_sent(self, request):
        try:
            self.judge.process_request(request)
        except IgnoreRequest:
            return False
        return True


def link(path, **options):
    return Request(f"http://a.example{path}", **options)


STORY, ITEM = page("Story", text(1)), {"a": 1}


def test_of_two_crawlers_that_race_for_a_new_page_one_is_told_that_it_is_new(tmp_path):
    visit, changes = ("http://a.example/a", "html", STORY, "links"), []
    with closing(open_backend(Settings({"STREAM_DEDUP_STATE": tmp_path}))) as shared:

        class Overtaken:
            def add(self, id, kind, content):
                verdict = shared.add(id, kind, content)
                if not changes:
                    changes.append(Judge(shared).verdict(*visit)["change"])
                return verdict

        changes.append(Judge(Overtaken()).verdict(*visit)["change"])
    assert changes == ["unchanged", "new"]


def test_only_an_item_that_a_copy_repeats_is_dropped(tmp_path):
    def item(path, **more):
        return {"url": [f"http://a.example{path}"], "canonical": "http://a.example/a", **more}

    with Middlewares(STATE=tmp_path) as crawl:
        assert len(crawl.visit("/a", STORY, item("/a"), item("/a"))) == 2
        crawl.visit("/other", page("Other", text(2)), item("/other", price=5))
        kept = [item("/b", price=5), item("/b", call=lambda: 1), item("/b", call=lambda: 2)]
        assert crawl.visit("/b", STORY, item("/b"), *kept) == kept


def test_a_page_takes_the_place_of_one_from_an_earlier_crawl(backend):
    with Middlewares(**backend) as crawl:
        crawl.visit("/a?sid=1%2F", STORY, ITEM)
    with Middlewares(**backend) as crawl:
        assert crawl.visit("/a?sid=2", STORY, ITEM) == [ITEM]
        assert (crawl.verdict["status"], crawl.verdict["change"]) == ("original", "unchanged")
        assert crawl.visit("/a?sid=3", STORY, ITEM) == []
        assert crawl.verdict["duplicate_of"] == "http://a.example/a?sid=2"


def test_a_copy_stays_one_when_another_crawler_has_taken_its_originals_place(tmp_path):
    with serving(tmp_path / "state", "--upsert", "--jobs", "1") as service:
        url = f"http://127.0.0.1:{service.port}"
        with Middlewares(URL=url) as first, Middlewares(URL=url) as second:
            visits = (first, "/a"), (second, "/b"), (first, "/c")
            assert [crawl.visit(path, STORY, ITEM) for crawl, path in visits] == [
                [ITEM],
                [ITEM],
                [],
            ]


def test_what_is_more_than_a_link_is_sent_from_a_branch_that_is_given_up(tmp_path):
    plain = [link("/1"), link("/2", meta={"rule": 0, "link_text": "Two", "depth": 3})]
    others = [
        FormRequest("http://a.example/3", method="GET", formdata={"q": "lamp"}),
        link("/4", method="POST"),
        link("/5", cb_kwargs={"item": ITEM}),
        link("/6", meta={"item": ITEM}),
        link("/7", meta={"retry_times": 1}),  # as get_retry_request makes it
    ]
    with Middlewares(STATE=tmp_path, PATIENCE=1) as crawl:
        [copy] = crawl.visit("/a", STORY, link("/b"))
        crawl.visit(copy, STORY, *plain, *others)
        assert [each for each in plain + others if crawl.is_sent(each)] == others
        assert [each.priority for each in plain + others] == [-1, -1, 0, 0, 0, 0, 0]
        assert crawl.judge.branches.release() == []

        crawl.visit("/second-start", STORY, link("/2"))
        assert [each.url for each in crawl.judge.branches.release()] == ["http://a.example/2"]


def test_a_mirror_is_not_new_for_giving_the_item_that_the_start_page_did_not(tmp_path):
    """A CrawlSpider yields no item for its start page."""
    with Middlewares(STATE=tmp_path, PATIENCE=1) as crawl:
        [mirror] = crawl.visit("/", STORY, link("/mirror/"))
        item, further = crawl.visit(mirror, STORY, ITEM, link("/mirror/a"))
        assert item == ITEM and not crawl.is_sent(further)


def test_what_counts_as_a_change(backend):
    def notice(age=3, time="09:00", file="a.pdf", menu="/", session=1):
        body = f"{text(1)} <time datetime='{time}'><b>{age}</b> hours ago</time>"
        body += f"<a href='{file};sid={session}'>Timetable</a>"
        return f"/a;sid={session}", f"{page('Notice', body)}<nav><a href='{menu}'>Home</a></nav>"

    def is_kept(request, html):
        with Middlewares(DROP_UNCHANGED=True, **backend) as crawl:
            return bool(crawl.visit(request, html, ITEM))

    changes, state = {"age": 4, "menu": "/x", "session": 2, "file": "b.pdf", "time": "10:00"}, {}
    assert is_kept(*notice())
    for name, value in changes.items():
        state[name] = value
        assert is_kept(*notice(**state)) == (name in ("file", "time")), name
    prices = [is_kept(link("/delivery", cb_kwargs={"price": each}), STORY) for each in (5, 5, 6)]
    assert prices == [True, False, True]


def test_an_unchanged_copy_yields_its_items_once_its_original_has_changed(backend):
    days, second = [], page("Second", text(2))
    for latest in STORY, second, second:
        with Middlewares(DROP_UNCHANGED=True, **backend) as crawl:
            days.append((crawl.visit("/latest", latest, ITEM), crawl.visit("/story", STORY, ITEM)))
    assert days == [([ITEM], []), ([ITEM], [ITEM]), ([], [])]


def test_a_redirect_of_the_service_is_not_followed():
    class Moved(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(302)
            self.send_header("Location", other.url)
            self.end_headers()

    with Website() as other, Website() as moved:
        moved.RequestHandlerClass = Moved
        backend = open_backend(
            Settings({"STREAM_DEDUP_URL": moved.url, "STREAM_DEDUP_TIMEOUT": 10})
        )
        with pytest.raises(ServiceError, match="answered 302"):
            backend.add("a", "text", "A red fox")
    assert other.requested == []


class Files(Website):
    def answer(self, path):
        self.requested.append(path)
        status, content_type, body = {
            "html": (
                200,
                "text/html",
                page("A", f'{text(1, 300)} <a href="{path}.json">').encode(),
            ),
            "txt": (200, "text/plain", text(2).encode()),
            "json": (200, "application/json", f'["{text(3)}"]'.encode()),
            "png": (200, "image/png", b"\x89PNG\0\0"),
        }.get(path.rpartition(".")[2], (404, "text/html", page("Missing", text(4)).encode()))
        return status, {"Content-Type": content_type}, body


@pytest.mark.parametrize("kept", ["ITEMS", "LINKS"])
def test_only_pages_and_texts_are_judged_and_items_can_be_kept(tmp_path, kept):
    settings = {
        "STREAM_DEDUP_STATE": tmp_path / "state",
        "STREAM_DEDUP_OPTIONS": '{"upsert": false}',
        f"STREAM_DEDUP_DROP_{kept}": False,
        "HTTPERROR_ALLOW_ALL": True,
        "DEPTH_LIMIT": 1,
        "CONCURRENT_REQUESTS": 1,
    }
    with Files() as site:
        with Deduplicator(
            state=tmp_path / "state"
        ) as earlier:  # as a crawl without upsert leaves it
            earlier.add(f"{site.url}/a.html", Html(site.answer("/a.html")[2]))
            earlier.add(f"{site.url}/a.txt", text(2))
        names = [f"/{n}.{kind}" for n in "ab" for kind in ("html", "txt", "json", "png", "gone")]
        verdicts, items, _ = crawl(" ".join(site.url + name for name in names), **settings)
    statuses = {url.removeprefix(site.url): v["status"] for url, v in verdicts.items() if v}
    copies = {"/b.html": "duplicate", "/b.txt": "duplicate"}
    assert statuses == {"/a.html": "original", "/a.txt": "original", **copies}
    dropped = {url.removeprefix(site.url) for url in verdicts.keys() - items}
    assert dropped == (set() if kept == "ITEMS" else {*copies})
    assert {"/a.html.json", "/b.html.json"} <= {*site.requested}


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


def test_no_branch_is_given_up_without_drop_links(tmp_path):
    with Middlewares(STATE=tmp_path, PATIENCE=1, DROP_LINKS=False) as crawl:
        [copy] = crawl.visit("/a", STORY, link("/b"))
        [further] = crawl.visit(copy, STORY, link("/c"))
        assert crawl.is_sent(further)
