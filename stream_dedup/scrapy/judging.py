"""A page's verdict in this crawl, from a backend that also holds the pages of earlier ones."""

import re

from stream_dedup.scrapy.backends import Backend, JsonVerdict, Kind

_TIME = re.compile(
    r"""(<time\s[^<>]*?\bdatetime\s*=\s*["']?([^"'<>]+)[^<>]*>).{0,500}?(?=</time>)""",
    re.IGNORECASE | re.DOTALL,
)


class Judge:
    """For one crawl. Several threads may use it at once."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._urls: set[str] = set()
        self._clusters: set[str] = set()

    def verdict(self, url: str, kind: Kind, content: str, context: str) -> JsonVerdict:
        """A page has also changed if its `context` has. Raises StreamDedupError."""
        if kind == "html":
            content = _TIME.sub(r"\1\2", content)  # its text may be "3 hours ago"
        self._urls.add(url)
        verdict = self._backend.add(url, kind, content)
        change = verdict.get("change")
        if earlier := self._predecessor(url, verdict):
            self._backend.forget(earlier)
            verdict = self._backend.add(url, kind, content)
        self._clusters.add(verdict["cluster"])
        if change is None or verdict["status"] == "empty":
            return verdict

        # A second record holds the context. A copy that becomes an original has changed too.
        facts = f"{context} {verdict['status']} {verdict['cluster']}"
        noted = self._backend.add(f"{url}#context", "features", {f"{url} {facts}": 1})["change"]
        if change != "changed":
            if earlier not in (None, url) and self._backend.has({f"{earlier} {facts}": 1}):
                change = "unchanged"
            elif noted != "new":
                change = noted
        return verdict | {"change": change}

    def _predecessor(self, url: str, verdict: JsonVerdict) -> str | None:
        """The page of an earlier crawl whose place this one takes."""
        original: str | None = verdict["duplicate_of"]
        is_unchanged = (verdict["status"], verdict.get("change")) == ("original", "unchanged")
        if is_unchanged or original == url:
            return url  # its own earlier version hides whether it resembles another page
        # By the cluster too, since another process may have taken the place of this crawl's page.
        is_of_this_crawl = original in self._urls or verdict["cluster"] in self._clusters
        return None if is_of_this_crawl else original
