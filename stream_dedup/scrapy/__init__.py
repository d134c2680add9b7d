"""A Scrapy add-on that drops the repeated items of near-duplicate pages, and leaves mirrors early.

    ADDONS = {"stream_dedup.scrapy.Addon": 0}
    STREAM_DEDUP_STATE = "seen"

docs/guides/live-crawl.md describes the other settings.
"""

from importlib.util import find_spec

from stream_dedup.errors import missing_extra

if not find_spec("scrapy"):
    raise missing_extra("scrapy", "stream_dedup.scrapy")

from scrapy.settings import BaseSettings

from stream_dedup.scrapy.middlewares import DropMiddleware, JudgeMiddleware

__all__ = ["Addon"]

_DEFAULTS = {
    "STREAM_DEDUP_DROP_ITEMS": True,
    "STREAM_DEDUP_DROP_LINKS": True,
    "STREAM_DEDUP_DROP_UNCHANGED": False,
    "STREAM_DEDUP_PATIENCE": 30,
    "STREAM_DEDUP_TIMEOUT": 10,
}


class Addon:
    """Installs the two middlewares."""

    def update_settings(self, settings: BaseSettings) -> None:
        settings.update(_DEFAULTS, "addon")
        # It sees a response last, after retries, redirects and decompression.
        settings.setdefault_in_component_priority_dict(
            "DOWNLOADER_MIDDLEWARES", JudgeMiddleware, 40
        )
        # It sees the spider's output as the callback yields it.
        settings.setdefault_in_component_priority_dict("SPIDER_MIDDLEWARES", DropMiddleware, 950)
