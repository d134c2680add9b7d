"""One middleware judges each response before its callback runs, and one filters the output."""

import asyncio
import logging
import pickle
import re
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, Self, cast
from urllib.parse import urldefrag, urlparse, urlsplit
from uuid import uuid4
from weakref import WeakKeyDictionary

from itemadapter import ItemAdapter
from scrapy import FormRequest, Request, signals
from scrapy.crawler import Crawler
from scrapy.exceptions import IgnoreRequest
from scrapy.http import HtmlResponse, Response, TextResponse
from scrapy.spidermiddlewares.base import BaseSpiderMiddleware
from scrapy.utils.asyncio import is_asyncio_available
from twisted.internet.defer import Deferred
from xxhash import xxh3_128_hexdigest

from stream_dedup.errors import printable
from stream_dedup.scrapy.backends import THREADS, JsonVerdict, Judge, Kind, open_backend
from stream_dedup.scrapy.branches import LINK, Branches, Step

log = logging.getLogger("stream_dedup.scrapy")

_VERDICT = "dedup"
_WARN_AT = {10**power for power in range(12)}

# The keys of `meta` that steer Scrapy or this add-on. Any other is taken for the spider's data.
_STEERING = re.compile(
    r"(_?dedup|_?dont|download|redirect|handle_httpstatus|playwright)(_.*)?|(_auth_|_scheme_)?proxy"
    r"|(max_)?retry_times|depth|is_start_request|rule|link_text|cookiejar|cache_timestamp"
)
_CONTENT_LINKS = (
    "(//main | /*[not(//main)])//a[not(ancestor::nav or ancestor::aside or ancestor::footer)]/@href"
)
_PARAMETER = re.compile(r"[?&;]([^?&;/#]+)")


class JudgeMiddleware:
    """A downloader middleware that puts each page's verdict into `response.meta["dedup"]`.

    It also holds back the requests of a branch that has been given up.
    """

    def __init__(self, crawler: Crawler) -> None:
        self.branches = Branches(crawler.settings.getint("STREAM_DEDUP_PATIENCE"))
        self.steps: WeakKeyDictionary[Request, Step] = WeakKeyDictionary()
        self._crawler = crawler
        self._backend = open_backend(crawler.settings)
        self._judge = Judge(self._backend)
        self._threads = ThreadPoolExecutor(THREADS, "stream-dedup")
        self._needs_change = crawler.settings.getbool("STREAM_DEDUP_DROP_UNCHANGED")
        self._errors = 0
        crawler.signals.connect(self._release, signals.spider_idle)
        crawler.signals.connect(self._close, signals.engine_stopped)

    @classmethod
    def from_crawler(cls, crawler: Crawler) -> Self:
        return cls(crawler)

    def process_request(self, request: Request) -> None:
        if self.branches.is_given_up(request) and not _must_be_sent(request):
            self.branches.hold(request)
            _count(self._crawler, "links_dropped")
            request.errback = None  # nothing has failed
            raise IgnoreRequest("its branch has had nothing new")

    async def process_response(self, request: Request, response: Response) -> Response:
        request.meta.pop(_VERDICT, None)  # a spider may have copied it from the linking page
        if verdict := await self._verdict(request, response):
            request.meta[_VERDICT] = verdict
            for name in filter(None, (verdict["status"], verdict.get("change"))):
                _count(self._crawler, name)
        status = _comparable(verdict).get("status")
        self.steps[request] = self.branches.step(request, status, "similar_to" in verdict)
        return response

    async def _verdict(self, request: Request, response: Response) -> JsonVerdict:
        """Empty for a response that passes unjudged."""
        if not (kind := _kind(request, response)):
            return {}
        url = urldefrag(response.url).url
        try:
            context = context_digest(request, response)
            verdict = await self._in_thread(url, kind, response.text, context)
        except Exception as error:  # whatever went wrong, the page must not be lost
            self._report(url, error)
            return {}
        if self._needs_change and "change" not in verdict:
            self._needs_change = False
            log.warning("STREAM_DEDUP_DROP_UNCHANGED has no effect without --upsert")
        return verdict

    async def _in_thread(self, url: str, kind: Kind, content: str, context: str) -> JsonVerdict:
        # Threads of its own, because Scrapy's also resolve host names.
        future = self._threads.submit(self._judge.verdict, url, kind, content, context)
        if is_asyncio_available():
            return await asyncio.wrap_future(future)
        from twisted.internet import reactor  # importing it earlier would install one

        done: Deferred[object] = Deferred()
        future.add_done_callback(partial(cast(Any, reactor).callFromThread, done.callback))
        await done
        return future.result()

    def _release(self) -> None:
        assert self._crawler.engine
        for request in self.branches.release():
            _count(self._crawler, "links_dropped", -1)
            self._crawler.engine.crawl(request)

    def _report(self, url: str, error: Exception) -> None:
        _count(self._crawler, "errors")
        self._errors += 1
        level = logging.WARNING if self._errors in _WARN_AT else logging.DEBUG
        log.log(
            level, "%s passes unjudged (%d so far): %s", url, self._errors, printable(str(error))
        )

    def _close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._backend.close()


class DropMiddleware(BaseSpiderMiddleware):
    """A spider middleware that drops repeated items, and tells the branches what pages yield."""

    def __init__(self, crawler: Crawler) -> None:
        super().__init__(crawler)
        self._drops_items = crawler.settings.getbool("STREAM_DEDUP_DROP_ITEMS")
        self._drops_links = crawler.settings.getbool("STREAM_DEDUP_DROP_LINKS")
        self._drops_unchanged = crawler.settings.getbool("STREAM_DEDUP_DROP_UNCHANGED")
        self._yielded: set[str] = set()  # the digests of this crawl's items
        self._by_cluster: dict[str, set[str]] = {}

    @cached_property
    def _judge(self) -> JudgeMiddleware:
        return cast(JudgeMiddleware, self.crawler.get_downloader_middleware(JudgeMiddleware))

    def get_processed_request(self, request: Request, response: Response | None) -> Request:
        request.meta.pop(LINK, None)  # a spider may have copied it from the linking page
        if self._drops_links and response and (step := self._step(response)):
            fingerprint = self.crawler.request_fingerprinter.fingerprint(request).hex()
            self._judge.branches.link(step, request, fingerprint)
            if step.is_duplicate and not (step.begins_branches or _must_be_sent(request)):
                request.priority -= 1
        return request

    def get_processed_item(self, item: Any, response: Response | None) -> Any:
        if not (response and (step := self._step(response))):
            return item
        if not (verdict := _comparable(response.meta.get(_VERDICT, {}))):
            step.mark_new()
            return item
        digest = item_digest(item, response, verdict["duplicate_of"])
        of_cluster = self._by_cluster.setdefault(verdict["cluster"], set())
        is_repeat = step.is_duplicate and digest in of_cluster
        if step.is_duplicate and not of_cluster:
            # It only stands in for its original, as a mirror's first page does for a start page.
            if step.parent:
                step.parent.mark_new()
        elif digest not in (of_cluster if step.is_duplicate else self._yielded):
            step.mark_new()
        of_cluster.add(digest)
        self._yielded.add(digest)
        is_unchanged = verdict.get("change") == "unchanged"
        if (self._drops_items and is_repeat) or (self._drops_unchanged and is_unchanged):
            _count(self.crawler, "items_dropped")
            return None
        return item

    def _step(self, response: Response) -> Step | None:
        return self._judge.steps.get(response.request) if response.request else None


def _must_be_sent(request: Request) -> bool:
    """A form, a retry or a request with data for its callback is more than a link."""
    is_form = isinstance(request, FormRequest) or request.method != "GET"
    return is_form or "retry_times" in request.meta or bool(carried_data(request))


def _comparable(verdict: JsonVerdict) -> JsonVerdict:
    """A page without text is as good as unjudged: its scripts or images may hold anything."""
    return {} if verdict.get("status") == "empty" else verdict


def _kind(request: Request, response: Response) -> Kind | None:
    """None for a response that is to pass untouched."""
    if request.meta.get("dont_dedup") or response.status != 200 or not response.body:
        return None
    if isinstance(response, HtmlResponse):
        return "html"
    content_type = (response.headers.get("Content-Type") or b"").lower()
    is_text = type(response) is TextResponse and content_type.startswith(b"text/plain")
    return "text" if is_text and urlparse(response.url).path != "/robots.txt" else None


def _count(crawler: Crawler, name: str, count: int = 1) -> None:
    if crawler.stats:
        crawler.stats.inc_value(f"dedup/{name}", count)


def item_digest(item: Any, response: Response, original: str | None) -> str:
    """Fields that hold the address of the page, or of its `original`, do not count."""
    addresses = set()
    for url in response.url, original or response.url, *response.meta.get("redirect_urls", ()):
        parts = urlsplit(url)
        addresses |= {url, urldefrag(url).url, parts.path, f"{parts.path}?{parts.query}"}
    return _digest(item, addresses)


def context_digest(request: Request, response: Response) -> str:
    """Of what a callback's items depend on, other than the page's text."""
    targets = response.xpath(_CONTENT_LINKS).getall() if isinstance(response, HtmlResponse) else []
    # A parameter that the page passes on from its own address, such as a session id, is no change.
    own = set(_PARAMETER.findall(response.url))
    targets = [_PARAMETER.sub(lambda m: "" if m[1] in own else m[0], each) for each in targets]
    callback = getattr(request.callback, "__qualname__", "parse").rpartition(".")[2]
    return _digest([targets, callback, request.body, carried_data(request)], ())


def carried_data(request: Request) -> dict[str, Any]:
    """What the request takes to its callback."""
    meta = {key: value for key, value in request.meta.items() if not _STEERING.fullmatch(str(key))}
    return meta | request.cb_kwargs


def _digest(value: Any, ignored: Collection[str]) -> str:
    try:
        plain = _plain(value, ignored)
    except Exception:  # what cannot be compared equals nothing
        return uuid4().hex
    return xxh3_128_hexdigest(ascii(plain).encode())


def _plain(value: Any, ignored: Collection[str]) -> Any:
    if isinstance(value, str):
        return None if value in ignored else value
    if isinstance(value, list | tuple):
        return [_plain(each, ignored) for each in value]
    if ItemAdapter.is_item(value):
        fields = ItemAdapter(value).items()
        return {name: _plain(each, ignored) for name, each in sorted(fields, key=_name)}
    return pickle.dumps(value, 5)  # a repr may leave things out


def _name(field: tuple[Any, Any]) -> str:
    return str(field[0])
