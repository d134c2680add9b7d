"""A spider for a site on loopback. It prints each page's verdict, and yields an item for each.

scrapy runspider examples/crawl/spider.py -a urls=URL -s STREAM_DEDUP_STATE=seen -O items.jsonl
"""

import json

import scrapy
from scrapy.http import HtmlResponse
from scrapy.linkextractors import LinkExtractor


class Spider(scrapy.Spider):
    name = "example"
    allowed_domains = ("127.0.0.1",)
    custom_settings = {  # noqa: RUF012
        "ADDONS": {"stream_dedup.scrapy.Addon": 0},
        "STREAM_DEDUP_PATIENCE": 3,  # the default of 30 is more than this site has pages
        "TELNETCONSOLE_ENABLED": False,
        "REMOTE_CONTROL_ENABLED": False,
        "HTTPPROXY_ENABLED": False,
    }
    links = LinkExtractor(allow=r"^http://127\.0\.0\.1:")

    async def start(self):
        for url in self.urls.split():
            yield scrapy.Request(url)

    def parse(self, response):
        print(json.dumps({"url": response.url, "dedup": response.meta.get("dedup")}))
        yield {"url": response.url}
        if isinstance(response, HtmlResponse):
            yield from response.follow_all(self.links.extract_links(response))
