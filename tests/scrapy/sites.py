"""Small sites, each a function of the path, the page number and the day, and a spider for them.

As a program it takes a JSON object of start URLs and their settings, and prints the items.
"""

import json
import random
import sys
from urllib.parse import parse_qsl, urlsplit

import scrapy
from scrapy.crawler import CrawlerProcess

from examples.crawl.website import Website


def prose(seed, words=150):
    rng = random.Random(str(seed))
    return " ".join(
        "".join(rng.choices("abcdefghijklmnop", k=rng.randint(3, 8))) for _ in range(words)
    )


def page(title, main):
    menu = "<nav><a href='/about'>About</a></nav>"
    return f"<title>{title} | Wick</title>{menu}<main><h1>{title}</h1>{main}</main>"


def product(name):
    return page(prose(name, 2), f"<p>{prose(name)}</p><p class=item>{name}</p>")


def links(paths):
    return "".join(f"<a class=go href='{path}'>More</a>" for path in paths)


def pager(n, last=5):
    return links([f"/?page={n + 1}"] * (n < last))


def category(path, n, day):
    if path != "/":
        return product(path)
    tiles = "".join(f"<li><a class=go href='/p{n}-{i}'>{prose((n, i), 3)}</a>" for i in range(6))
    return page("Lamps", f"<p>{prose('lamps', 300)}</p><ul>{tiles}</ul>{pager(n)}")


def data_in_script(path, n, day):
    script = f"<script class=item>quote {n}</script>"
    return page("Quotes", f"<p>{prose('quotes', 40)}</p>{script}{pager(n)}")


def search_form(path, n, day):
    """The same form is fetched before each search."""
    if path == "/":
        return page("Districts", links(f"/form?page={i}" for i in range(1, 6)))
    form = f"<p>{prose('form', 40)}</p><form action='/found{n}'></form>"
    return page("Search", form) if path == "/form" else product(path)


def item_finished_elsewhere(path, n, day):
    """Each item is completed on a delivery page, and those are all alike."""
    if path == "/":
        return page("All", links(f"/p{i}" for i in range(5)))
    if path.startswith("/delivery"):
        return page("Delivery", f"<p>{prose('delivery', 80)}</p>")
    link = f"<a class=finish href='/delivery{path}'>Delivery</a>"
    return page(prose(path, 2), f"<p>{prose(path)}</p>{link}")


def print_version_first(path, n, day):
    """The spider finds nothing in a print version, which links to its article."""
    if path == "/":
        return page("Index", links(f"/print/a{i}" for i in range(5)))
    article = path.removeprefix("/print")
    if path == article:
        return product(path)
    return product(article).replace("class=item", "") + links([article])


def session_ids(path, n, day):
    if path == "/":
        return page("Home", links(f"/p{i};session={day}" for i in range(5)))
    return product(path.partition(";")[0])


def moved_start_page(path, n, day):
    if path == "/" and day == 2:
        return "/store"
    if path in ("/", "/store"):
        return page("Shop", f"<p>{prose('shop')}</p>" + links(f"/p{i}" for i in range(5)))
    return product(path)


def listing_shifts(path, n, day):
    """Overnight every lot moves up by one page."""
    lots = range((n + day) * 10, (n + day + 1) * 10)
    items = "".join(f"<p class=item>{prose(lot, 30)}</p>" for lot in lots)
    return page("Auctions", items + pager(n))


def long_archive(path, n, day):
    """Its pages are alike and have no items. Each leads through a copy to one story."""
    if path == "/":
        below = links([f"/day?page={n}"]) + pager(n, 10)
        return page("Archive", f"<p>{prose('archive')}</p><p>Week {n}</p>{below}")
    if path == "/day":
        return page("Day", f"<p>{prose('day')}</p>" + links([f"/story{n}"]))
    return product(path)


def listing_among_copies(path, n, day):
    """Its pages are alike, and most of their links lead to copies."""
    if path == "/":
        baskets = [f"/basket{n}-{i}" for i in range(12)]
        below = links([*baskets[:6], f"/p{n}", *baskets[6:]]) + pager(n, 4)
        return page("Lamps", f"<p>{prose('lamps')}</p><p>Page {n}</p>{below}")
    return page("Basket", f"<p>{prose('basket')}</p>") if "basket" in path else product(path)


def long_book(path, n, day):
    """Only the last of its chapters has an item."""
    return page(prose(n, 2), f"<p>{prose(n)}</p>{pager(n, 10)}") if n < 10 else product("end")


def endless_calendar(path, n, day):
    below = links([f"/?page={n + 1}", f"/?page={n + 12}"])
    return page("Events", f"<p>Month {n}</p><p>{prose('events')}</p><p class=item>No</p>{below}")


def wide_mirror(path, n, day):
    root = "/mirror" if path.startswith("/mirror/") else ""
    if path == f"{root}/":
        below = links(["/mirror/", *(f"{root}/topic{i}" for i in range(30))])
        return page("Manual", f"<p>{prose('manual')}</p>{below}")
    return product(path.removeprefix(root))


class Site(Website):
    """Serves one of the functions above. A page that is only a path is a redirect."""

    def __init__(self, pages):
        super().__init__()
        self.pages, self.day = pages, 1

    def answer(self, path):
        self.requested.append(path)
        url = urlsplit(path)
        found = self.pages(url.path, int(dict(parse_qsl(url.query)).get("page", 1)), self.day)
        if found.startswith("/"):
            return 301, {"Location": found}, b""
        return 200, {"Content-Type": "text/html"}, found.encode()


class Spider(scrapy.Spider):
    name, allowed_domains = "sites", ("127.0.0.1",)

    def parse(self, response, begun=None):
        targets = response.css("a.go::attr(href), form::attr(action)").getall()
        yield from response.follow_all(targets, errback=self.failed)
        path = urlsplit(response.url).path
        yield from response.follow_all(css="a.finish", cb_kwargs={"begun": path})
        for text in [*response.css(".item::text").getall(), *filter(None, [begun])]:
            yield {"item": text, "url": response.url}

    def failed(self, failure):
        yield {"item": repr(failure), "url": failure.request.url}


def print_item(item):
    print(json.dumps(item))


if __name__ == "__main__":
    quiet = ("TELNETCONSOLE_ENABLED", "REMOTE_CONTROL_ENABLED", "HTTPPROXY_ENABLED")
    process = CrawlerProcess(dict.fromkeys(quiet, False) | {"LOG_LEVEL": "WARNING"})
    for url, settings in json.loads(sys.argv[1]).items():
        crawler = process.create_crawler(type("Spider", (Spider,), {"custom_settings": settings}))
        crawler.signals.connect(print_item, scrapy.signals.item_scraped)
        process.crawl(crawler, start_urls=[url])
    process.start()
