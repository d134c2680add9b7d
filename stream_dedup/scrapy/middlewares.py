"""One middleware judges each response before its callback runs, and one filters the output."""

import asyncio
import logging
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Self, cast
from urllib.parse import urldefrag, urlparse

from scrapy import Request, signals
from scrapy.crawler import Crawler
from scrapy.http import HtmlResponse, Response, TextResponse
from scrapy.spidermiddlewares.base import BaseSpiderMiddleware
from scrapy.utils.asyncio import is_asyncio_available
from twisted.internet.defer import Deferred

from stream_dedup.records.printable import printable
from stream_dedup.scrapy.backends import JsonVerdict, Kind, open_backend

log = logging.getLogger("stream_dedup.scrapy")

_VERDICT = "dedup"
_IS_REVISIT = "_dedup_revisit"
_LOOK_ALIKES = "_dedup_look_alikes"  # how many in a row have led to this request
_THREADS = 8
_WARN_AT = {10**power for power in range(12)}


class JudgeMiddleware:
    """A downloader middleware that puts each page's verdict into `response.meta["dedup"]`."""

    def __init__(self, crawler: Crawler) -> None:
        self._crawler = crawler
        self._backend = open_backend(crawler.settings)
        self._threads = ThreadPoolExecutor(_THREADS, "stream-dedup")
        self._needs_change = crawler.settings.getbool("STREAM_DEDUP_DROP_UNCHANGED")
        self._followed: set[str] = set()  # the clusters whose links this crawl has followed
        self._errors = 0
        self._warns_of_start = crawler.settings.getbool("STREAM_DEDUP_DROP_LINKS")
        crawler.signals.connect(self._close, signals.engine_stopped)

    @classmethod
    def from_crawler(cls, crawler: Crawler) -> Self:
        return cls(crawler)

    async def process_response(self, request: Request, response: Response) -> Response:
        request.meta.pop(_VERDICT, None)  # a spider may have copied it from the linking page
        if not (kind := _kind(request, response)):
            return response
        url = urldefrag(response.url).url
        try:
            verdict = await self._judge(url, kind, response.text)
        except Exception as error:  # whatever went wrong, the page must not be lost
            self._report(url, error)
            return response
        if verdict["duplicate_of"] == url:  # only without upsert
            verdict |= {"status": "original", "duplicate_of": None, "similarity": None}
            verdict.pop("contained", None)
        if self._needs_change and "change" not in verdict:
            self._needs_change = False
            log.warning("STREAM_DEDUP_DROP_UNCHANGED has no effect without --upsert")
        request.meta[_VERDICT] = verdict
        request.meta[_IS_REVISIT] = is_revisit = self._is_revisit(url, verdict)
        is_dead_end = verdict["status"] == "duplicate" and not is_revisit
        if is_dead_end and self._warns_of_start and request.meta.get("is_start_request"):
            self._warns_of_start = False
            log.warning(
                "start page %s is a duplicate of %s, so its links are not followed",
                *(url, printable(verdict["duplicate_of"])),
            )
        for name in filter(None, (verdict["status"], verdict.get("change"))):
            _count(self._crawler, name)
        return response

    async def _judge(self, url: str, kind: Kind, content: str) -> JsonVerdict:
        # Threads of its own, because Scrapy's also resolve host names.
        future = self._threads.submit(self._backend.add, url, kind, content)
        if is_asyncio_available():
            return await asyncio.wrap_future(future)
        from twisted.internet import reactor  # importing it earlier would install one

        done: Deferred[object] = Deferred()
        future.add_done_callback(partial(cast(Any, reactor).callFromThread, done.callback))
        await done
        return future.result()

    def _is_revisit(self, url: str, verdict: JsonVerdict) -> bool:
        """Whether this is the crawl's first sight of a page that had another session id before.

        Its links must be followed, or a site with session ids could be crawled only once.
        """
        original = verdict["duplicate_of"]
        if verdict["cluster"] in self._followed or (
            original is not None and _location(original) != _location(url)
        ):
            return False
        self._followed.add(verdict["cluster"])
        return original is not None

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
    """A spider middleware that drops what a callback yields for a duplicate or unchanged page."""

    def __init__(self, crawler: Crawler) -> None:
        super().__init__(crawler)
        self._drops_items = crawler.settings.getbool("STREAM_DEDUP_DROP_ITEMS")
        self._drops_links = crawler.settings.getbool("STREAM_DEDUP_DROP_LINKS")
        self._drops_unchanged = crawler.settings.getbool("STREAM_DEDUP_DROP_UNCHANGED")
        self._look_alike_depth = crawler.settings.getint("STREAM_DEDUP_LOOK_ALIKE_DEPTH")

    def get_processed_request(self, request: Request, response: Response | None) -> Request | None:
        meta = {} if response is None else response.meta
        verdict = meta.get(_VERDICT, {})
        is_duplicate = verdict.get("status") == "duplicate" and not meta.get(_IS_REVISIT)
        # A retry is not a link. Different pages may have given the same "please wait" answer.
        is_retry = request.meta.get("retry_times", 0) > meta.get("retry_times", 0)
        # The pages of an endless calendar are all kept, since each has another date.
        in_a_row = meta.get(_LOOK_ALIKES, 0)
        if "similar_to" in verdict:
            in_a_row += 1
        elif verdict.get("change") != "unchanged":  # else another crawler may have just added it
            in_a_row = 0
        is_trap = 0 < self._look_alike_depth <= in_a_row
        if self._drops_links and (is_duplicate or is_trap) and not is_retry:
            _count(self.crawler, "links_dropped")
            return None
        request.meta[_LOOK_ALIKES] = in_a_row
        return request

    def get_processed_item(self, item: Any, response: Response | None) -> Any:
        verdict = {} if response is None else response.meta.get(_VERDICT, {})
        status = verdict.get("status")
        # A page without text is always "unchanged", whatever its scripts or images hold.
        is_unchanged = verdict.get("change") == "unchanged" and status != "empty"
        if (self._drops_items and status == "duplicate") or (
            self._drops_unchanged and is_unchanged
        ):
            _count(self.crawler, "items_dropped")
            return None
        return item


def _kind(request: Request, response: Response) -> Kind | None:
    """None for a response that is to pass untouched."""
    if request.meta.get("dont_dedup") or response.status != 200 or not response.body:
        return None
    if isinstance(response, HtmlResponse):
        return "html"
    content_type = (response.headers.get("Content-Type") or b"").lower()
    is_text = type(response) is TextResponse and content_type.startswith(b"text/plain")
    return "text" if is_text and urlparse(response.url).path != "/robots.txt" else None


def _location(url: str) -> str:
    """The address without its query and its ;parameters."""
    return re.split("[?;]", url)[0]


def _count(crawler: Crawler, name: str) -> None:
    if crawler.stats:
        crawler.stats.inc_value(f"dedup/{name}")
