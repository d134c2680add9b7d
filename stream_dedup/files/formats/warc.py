"""WARC and WET. Records are cut out by their length, so that filter mode can copy their bytes."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import cast

from stream_dedup.errors import DocumentError
from stream_dedup.files.blocks import HEAD_BYTES, Blocks
from stream_dedup.files.errors import UnreadableError
from stream_dedup.files.formats.http import split_headers
from stream_dedup.files.formats.reader import Batch, Chunk, Form, PendingBatch, Reader
from stream_dedup.files.formats.warc_page import find_page
from stream_dedup.records.decoding import Object, check_size, too_large
from stream_dedup.records.parser import Parsed
from stream_dedup.records.times import parse_time

_RECORD_END = b"\r\n\r\n"
_CONVERSION = re.compile(rb"\nWARC-Type: *conversion")
_GAP = re.compile(rb"[\r\n]+")


class WarcReader(Reader):
    """A record's place is its number in the file, counted from 1."""

    reads_pages = True
    filter_form = Form("WARC", is_packed_by_record=True)

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        buffer, number = bytearray(), 1
        while True:
            records: list[bytes] = []
            while (size := _next_size(buffer, number + len(records))) and size <= len(buffer):
                records.append(bytes(buffer[:size]) + _RECORD_END)
                del buffer[:size]
                # A body may unpack to the size limit, so a batch has at most one.
                if not _CONVERSION.search(records[-1], 0, 1000):
                    break
            if records:
                numbers = range(number, number + len(records))
                yield partial(self.parse, Chunk(numbers, records, records))
                number += len(records)
            # Both sets of headers must have come, to tell whether a large record is a page.
            elif size and len(buffer) > max(self.max_bytes, 2 * HEAD_BYTES):
                yield from self._in_pieces(number, size, buffer, blocks)
                number += 1
            elif (block := next(blocks, None)) is not None:
                buffer += block
            elif buffer:
                raise _truncated(number)
            else:
                return

    def parse(self, chunk: Chunk) -> Batch:
        objects = [self._page(record) for record in chunk.records]
        pages = [at for at, page in enumerate(objects) if page is not None]
        found = [page for page in objects if page is not None]
        parsed = self.parser.parse_objects(found, lambda at: self.place(chunk.lines[pages[at]]))
        if parsed.times is None:
            # A page without a date must not move the clock, as its arrival time would.
            dates = (cast(Object, found[at])["time"] for at in parsed.positions)
            parsed.times = [parse_time(date) or 0 for date in dates]
        parsed.positions = [pages[at] for at in parsed.positions]
        parsed.rejected = [(pages[at], cause) for at, cause in parsed.rejected]
        return Batch(self, chunk, parsed, objects)

    def _page(self, record: bytes) -> Object | DocumentError | None:
        try:
            page = find_page(record.removesuffix(_RECORD_END))
            if page is None:
                return None
            check_size(len(record), self.max_bytes)
            return page.as_object(self.parser.options, self.decoding.encoding)
        except DocumentError as error:
            return error

    def _in_pieces(
        self, number: int, size: int, buffer: bytearray, blocks: Blocks
    ) -> Iterator[PendingBatch]:
        """Rejects a page that is over the limit, and passes on anything else, such as a video."""
        is_page = find_page(bytes(buffer[: 2 * HEAD_BYTES])) is not None
        rejected = [(0, too_large(self.max_bytes))] if is_page else []
        for block in chain([bytes(buffer)], blocks):
            unfinished = len(block) < size
            piece = [block if unfinished else block[:size] + _RECORD_END]
            parsed = Parsed([], [], [], None, None, rejected)
            yield partial(Batch, self, Chunk([number], piece, piece, unfinished), parsed)
            if not unfinished:
                buffer[:] = block[size:]
                return
            size -= len(block)
        raise _truncated(number)


def _next_size(buffer: bytearray, number: int) -> int | None:
    """Drops the gap before the next record, and gives its size once its headers have come."""
    if gap := _GAP.match(buffer):
        del buffer[: gap.end()]
    if not b"WARC/".startswith(buffer[:5]):
        raise UnreadableError(
            f"record {number} does not begin with WARC/; the one before it has a wrong length"
            if number > 1
            else "not a WARC file"
        )
    headers, body_start = split_headers(buffer)
    if body_start is None and len(buffer) <= HEAD_BYTES:
        return None
    length = headers.get("content-length", "")
    if body_start is None or not re.fullmatch("[0-9]{1,18}", length):
        raise UnreadableError(f"record {number} has no valid Content-Length")
    return body_start + int(length)


def _truncated(number: int) -> UnreadableError:
    return UnreadableError(f"truncated in record {number}")
