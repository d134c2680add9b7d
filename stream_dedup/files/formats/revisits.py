"""Keeps a filtered WARC replayable.

A `revisit` record has no body: it refers to a response that had the same one. If that response was
dropped as a duplicate, it is written after all, just before the revisit.
"""

import sqlite3
from collections.abc import Iterator, Sequence

from stream_dedup.errors import OutputError
from stream_dedup.files.formats.reader import FileBatch
from stream_dedup.files.formats.warc import split_headers
from stream_dedup.records.times import parse_time

_TABLES = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE dropped (page INTEGER PRIMARY KEY, record BLOB);
    -- What a revisit may call a page. One that was written has no row in `dropped`.
    CREATE TABLE names (name TEXT, page INTEGER, PRIMARY KEY (name, page)) WITHOUT ROWID;
    -- What revisits asked for, in case the page comes later.
    CREATE TABLE wanted (name TEXT PRIMARY KEY) WITHOUT ROWID;
"""


class Revisits:
    """Sees every WARC batch of a run, in order. Dropped pages wait in a temporary file."""

    def __init__(self) -> None:
        self.restored = 0
        self._pages = 0
        self._database = sqlite3.connect("")
        self._database.executescript(_TABLES)

    def close(self) -> None:
        self._database.close()

    def records(self, batch: FileBatch, kept: Sequence[int]) -> Iterator[bytes]:
        """The records at the `kept` positions, and the duplicates that revisits refer to."""
        pages = set(batch.parsed.positions)
        try:
            for at, record in enumerate(batch.chunk.raw):
                headers, _ = split_headers(record)
                if at in pages:
                    yield from self._page(record, headers, at in kept)
                elif at in kept:
                    if headers.get("warc-type", "").lower() == "revisit":
                        yield from self._referred_to(headers)
                    yield record
        except sqlite3.OperationalError as error:
            raise OutputError(f"cannot keep dropped pages in a temporary file: {error}") from None

    def _page(self, record: bytes, headers: dict[str, str], is_kept: bool) -> Iterator[bytes]:
        run, uri = self._database.execute, headers.get("warc-target-uri")
        names = _exact_names(headers.get("warc-record-id"), uri, headers.get("warc-date"))
        names += _loose_names(uri, headers.get("warc-payload-digest"))
        self._pages += 1
        is_wanted = False
        for name in names:
            run("INSERT OR IGNORE INTO names VALUES (?, ?)", (name, self._pages))
            is_wanted |= run("DELETE FROM wanted WHERE name = ?", (name,)).rowcount > 0
        if is_kept or is_wanted:
            self.restored += not is_kept
            yield record
        else:
            run("INSERT INTO dropped VALUES (?, ?)", (self._pages, record))

    def _referred_to(self, headers: dict[str, str]) -> Iterator[bytes]:
        run = self._database.execute
        uri = headers.get("warc-refers-to-target-uri") or headers.get("warc-target-uri")
        names = _exact_names(headers.get("warc-refers-to"), uri, headers.get("warc-refers-to-date"))
        is_exact = bool(names)
        names = names or _loose_names(uri, headers.get("warc-payload-digest"))
        for name in names:
            # Of several pages with a loose name, one that was written will do, else the latest.
            found = run(
                "SELECT page, page IN (SELECT page FROM dropped) AS is_dropped FROM names "
                "WHERE name = ? ORDER BY is_dropped AND ?, page DESC LIMIT 1",
                (name, is_exact or name.startswith("digest")),
            ).fetchone()
            if found:
                page, is_dropped = found
                if is_dropped:
                    self.restored += 1
                    yield run("SELECT record FROM dropped WHERE page = ?", (page,)).fetchone()[0]
                    run("DELETE FROM dropped WHERE page = ?", (page,))
                return
        for name in [name for name in names if not name.startswith("address")] or names:
            run("INSERT OR IGNORE INTO wanted VALUES (?)", (name,))


def _exact_names(record_id: str | None, uri: str | None, date: str | None) -> list[str]:
    names = [f"id {record_id.strip('<>')}"] if record_id else []
    if uri and (milliseconds := parse_time(date)) is not None:
        names.append(f"capture {milliseconds // 1000} {uri.strip('<>')}")
    return names


def _loose_names(uri: str | None, digest: str | None) -> list[str]:
    """Older crawlers give a revisit only its own address, and perhaps the digest of the body."""
    address = (uri or "").strip("<>")
    by_digest = [f"digest {digest} {address}", f"digest {digest}"] if digest else []
    return [*by_digest, f"address {address}"]
