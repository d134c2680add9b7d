"""What the add-on compares besides a page's text: items, link targets and a request's data."""

import pickle
import re
from collections.abc import Collection
from typing import Any
from urllib.parse import urldefrag, urlsplit
from uuid import uuid4

from itemadapter import ItemAdapter
from scrapy import Request
from scrapy.http import HtmlResponse, Response
from xxhash import xxh3_128_hexdigest

# The keys of `meta` that steer Scrapy or this add-on. Any other is taken for the spider's data.
_STEERING = re.compile(
    r"(_?dedup|_?dont|download|redirect|handle_httpstatus|playwright)(_.*)?|(_auth_|_scheme_)?proxy"
    r"|(max_)?retry_times|depth|is_start_request|rule|link_text|cookiejar|cache_timestamp"
)
_CONTENT_LINKS = (
    "(//main | /*[not(//main)])//a[not(ancestor::nav or ancestor::aside or ancestor::footer)]/@href"
)
_PARAMETER = re.compile(r"[?&;]([^?&;/#]+)")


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
