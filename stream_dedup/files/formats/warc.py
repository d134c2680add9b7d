"""WARC, WET and WACZ.

Records are cut out here by their length, so that filter mode can copy their bytes. FastWARC stops
at a wrong length, and neither it nor warcio reports one that runs past the end of the file.
"""

import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from itertools import chain
from typing import IO, NamedTuple, cast
from urllib.parse import urlsplit

from stream_dedup.dedup.batch import UNDATED
from stream_dedup.errors import DocumentError, UnreadableError
from stream_dedup.features.charset import decode_page, require_extractor, starts_page
from stream_dedup.features.document import Html
from stream_dedup.files.blocks import (
    BLOCK_BYTES,
    HEAD_BYTES,
    Blocks,
    codec_for_content,
    plain_suffix,
    unpacked,
)
from stream_dedup.files.formats.detect import CONTROL_BYTE
from stream_dedup.files.formats.reader import ByteReader, Chunk, Form, Parsed, PendingBatch
from stream_dedup.records.decoding import Object, check_size, too_large
from stream_dedup.records.times import parse_time

_RECORD_START = re.compile(rb"WARC/[01]\.[0-9]{1,2}\r?\n[\w-]{1,50}:")
_RECORD_END = b"\r\n\r\n"
# Some writers count part of the closing line breaks in the length, or leave them out.
_AFTER_RECORD = re.compile(rb"[\r\n]{4}|[\r\n]*WARC/")
_MOST_BODIES = 12  # in a batch, since each may unpack to the size limit
_SUCCESS = re.compile(rb"(?:HTTP/\S+ +1[0-9][0-9]\b(?>.*?\n\r?\n))*(?=HTTP/\S+ +20[03]\b)", re.S)
_CHUNK_SIZE = re.compile(rb"(?:\r?\n)?([0-9a-fA-F]{1,15})[ \t]*(?:;[^\n]{0,1000})?\r?\n")


class WarcReader(ByteReader):
    """A record's place is its number in the file, counted from 1."""

    reads_pages = True
    filter_form = Form("warc", "WARC")

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        buffer, number, has_ended = bytearray(), 1, False
        while True:
            if records := _take_records(buffer):
                yield self.pending(Chunk(range(number, number + len(records)), records, records))
                number += len(records)
                continue
            if has_ended and not buffer:
                return
            if number == 1 and not b"WARC/".startswith(buffer[:5]):
                raise UnreadableError("not a WARC file")
            size, _ = _next_record(buffer)
            is_cut_off = not split_headers(buffer[:HEAD_BYTES].rstrip())[1]  # within its headers
            # Both sets of headers must have come, to tell whether a large record is a page.
            if size > len(buffer) > max(self.max_bytes, 2 * HEAD_BYTES):
                yield from self._in_pieces(number, size, buffer, blocks)
            elif not has_ended and len(buffer) < (size + 100 if size else HEAD_BYTES):
                block = next(blocks, None)
                has_ended = block is None
                buffer += _RECORD_END if block is None else block
                continue
            elif has_ended and not _following(buffer) and (size > len(buffer) or is_cut_off):
                raise UnreadableError(f"truncated in record {number}")
            else:
                cause = "'s Content-Length is wrong" if size else " has no valid Content-Length"
                yield from self._up_to_next_record(number, f"the record{cause}", buffer, blocks)
            number += 1

    def parse(self, chunk: Chunk) -> Parsed:
        objects = [self._page(record) for record in chunk.records]
        pages = [at for at, page in enumerate(objects) if page is not None]
        found = [page for page in objects if page is not None]
        parsed = self.parser.parse_objects(found, lambda at: self.place(chunk.lines[pages[at]]))
        if parsed.times is None:
            times = (parse_time(cast(Object, found[at])["time"]) for at in parsed.positions)
            parsed.times = [UNDATED if time is None else time for time in times]
        parsed.positions = [pages[at] for at in parsed.positions]
        parsed.rejected = [(pages[at], cause) for at, cause in parsed.rejected]
        return parsed, objects

    def _page(self, record: bytes) -> Object | DocumentError | None:
        if (page := _find_page(record.removesuffix(_RECORD_END))) is None:
            return None
        options, url = self.parser.options, page.warc.get("warc-target-uri", "").strip("<>")
        charset = re.search(
            r"""(?i)charset\s*=\s*["']?([\w.:-]+)""", page.http.get("content-type", "")
        )
        try:
            check_size(len(record), self.max_bytes)
            body = _decoded_body(page, self.max_bytes)
            text = decode_page(body, self.decoding.encoding or (charset[1] if charset else None))
            html = Html(text, None if options.url_field else url)
            content = options.page_reader(html) if page.is_html else text
        except DocumentError as error:
            return error
        dates = page.warc.get("warc-date"), page.http.get("date")
        time = next((date for date in dates if parse_time(date) is not None), None)
        return {"id": url, "url": url, "host": _host(url), "time": time, "text": content}

    def _in_pieces(
        self, number: int, size: int, buffer: bytearray, blocks: Blocks
    ) -> Iterator[PendingBatch]:
        """Rejects a page that is over the limit, and passes on anything else, such as a video."""
        cause = too_large(self.max_bytes) if _find_page(bytes(buffer[: 2 * HEAD_BYTES])) else None
        for block in chain([bytes(buffer)], blocks):
            if len(block) >= size:
                buffer[:] = block[size:]
                yield self.unparsed(number, block[:size] + _RECORD_END, cause)
                return
            yield self.unparsed(number, block, cause, unfinished=True)
            size -= len(block)
        raise UnreadableError(f"truncated in record {number}")

    def _up_to_next_record(
        self, number: int, cause: str, buffer: bytearray, blocks: Blocks
    ) -> Iterator[PendingBatch]:
        """Rejects a record whose length is no guide to its end."""
        while not _following(buffer) and (block := next(blocks, None)) is not None:
            if len(buffer) > self.max_bytes:
                # The last bytes stay, since they may be the first of the next record.
                yield self.unparsed(number, bytes(buffer[:-100]), cause, unfinished=True)
                del buffer[:-100]
            buffer += block
        end = _following(buffer) or len(buffer)
        yield self.unparsed(number, bytes(buffer[:end]), cause)
        del buffer[:end]


def wacz_blocks(file: IO[bytes]) -> Blocks:
    """The WARC files in a WACZ, as one. Its indexes and its list of pages are left aside."""
    try:
        with zipfile.ZipFile(file) as package:
            names = [name for name in package.namelist() if plain_suffix(name) == ".warc"]
            if not names:
                raise UnreadableError("this ZIP archive is not a WACZ: it holds no WARC file")
            for name in sorted(names):
                with package.open(name) as member:
                    yield from unpacked(iter(partial(member.read, BLOCK_BYTES), b""))
    # zipfile raises RuntimeError for a member that is encrypted, or packed by an unknown method.
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise UnreadableError(f"the WACZ cannot be read ({error})") from None


def split_headers(message: bytes | bytearray) -> tuple[dict[str, str], int]:
    """The headers under lower-case names, and where the body starts. Nothing if it does not."""
    if not (blank := re.compile(rb"\n\r?\n").search(message, 0, HEAD_BYTES)):
        return {}, 0
    head = re.sub(r"\r?\n[ \t]+", " ", message[: blank.start()].decode(errors="backslashreplace"))
    pairs = (line.partition(":") for line in head.split("\n")[1:])
    return {name.strip().lower(): value.strip() for name, _, value in pairs}, blank.end()


def _take_records(buffer: bytearray) -> list[bytes]:
    """A batch of the sound records that the buffer starts with."""
    records, bodies = [], 0
    while bodies < _MOST_BODIES:
        size, kind = _next_record(buffer)
        if not (size and _AFTER_RECORD.match(buffer, size)):
            break
        records.append(bytes(buffer[:size]) + _RECORD_END)
        del buffer[:size]
        bodies += kind != "conversion"
    return records


def _next_record(buffer: bytearray) -> tuple[int, str | None]:
    """Drops the gap before it, and gives its size and type. The size is 0 if that is not known."""
    if gap := re.match(rb"[\r\n]+", buffer):
        del buffer[: gap.end()]
    headers, start = split_headers(buffer)
    length = headers.get("content-length", "")
    is_known = buffer.startswith(b"WARC/") and re.fullmatch("[0-9]{1,18}", length)
    return start + int(length) if is_known else 0, headers.get("warc-type")


def _following(buffer: bytearray) -> int:
    """Where a second record starts, or 0."""
    return found.start() if (found := _RECORD_START.search(buffer, 1)) else 0


class _Capture(NamedTuple):
    warc: dict[str, str]
    http: dict[str, str]  # for a record that is no HTTP response, the WARC's headers again
    body: bytes
    is_html: bool


def _find_page(record: bytes) -> _Capture | None:
    """HTML or plain text that was fetched with success, stored as a resource, or converted."""
    warc, start = split_headers(record)
    kind, http, body = warc.get("warc-type", "").lower(), warc, record[start:]
    if kind not in ("response", "resource", "conversion") or "warc-segment-number" in warc:
        return None
    # Crawlers keep their logs and settings as resources.
    if warc.get("warc-target-uri", "").lstrip("<").startswith(("metadata:", "dns:")):
        return None
    if kind == "response" and body.startswith(b"HTTP/"):
        if not (interim := _SUCCESS.match(body)):
            return None
        http, start = split_headers(body := body[interim.end() :])
        if not start:
            return None
        body = body[start:]
    declared = http.get("content-type") or warc.get("warc-identified-payload-type", "")
    media = re.split(r"[;,\s]", declared.lower(), maxsplit=1)[0]
    if not media and starts_page(body[:HEAD_BYTES].decode(errors="replace")):
        media = "text/html"
    is_html = media in ("text/html", "application/xhtml+xml")
    return _Capture(warc, http, body, is_html) if is_html or media == "text/plain" else None


def _decoded_body(page: _Capture, limit: int) -> bytes:
    """Of a body that the crawler cut short, what there is. Raises DocumentError."""
    body, coding = page.body, page.http.get("content-encoding")
    if "chunked" in page.http.get("transfer-encoding", "").lower():
        body = _dechunked(body)
    # Many crawlers store the decoded body under the headers that came with it.
    if not CONTROL_BYTE.search(body, 0, 1024):
        return body
    require_extractor()
    from urllib3 import HTTPResponse
    from urllib3.exceptions import DecodeError

    codec = codec_for_content(body)  # archives rename the header, or leave it out
    headers = {"content-encoding": codec.name if codec else coding or "identity"}
    try:
        body = HTTPResponse(BytesIO(body), headers, preload_content=False).read(limit + 1)
    except DecodeError:
        raise DocumentError("the page's compressed body is damaged") from None
    if codec_for_content(body) or (coding not in (None, "identity") and body == page.body):
        raise DocumentError("the page's body is packed twice, or in an unknown way")
    check_size(len(body), limit)
    return body


def _dechunked(body: bytes) -> bytes:
    """`http.client` would refuse a body that is cut short, or was stored without its chunks."""
    joined, at = bytearray(), 0
    while line := _CHUNK_SIZE.match(body, at):
        if not (size := int(line[1], 16)):
            return bytes(joined)
        at = line.end() + size
        joined += body[line.end() : at]
    return bytes(joined) + body[at:]


def _host(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""
