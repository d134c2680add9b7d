"""WARC, WET and WACZ. Records are cut out by length, so that filter mode can copy their bytes."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import IO, cast

from stream_dedup.dedup.batch import Batch
from stream_dedup.dedup.clock import UNDATED
from stream_dedup.errors import DocumentError
from stream_dedup.files.blocks import BLOCK_BYTES, HEAD_BYTES, Blocks
from stream_dedup.files.compression import plain_suffix, unpacked
from stream_dedup.files.errors import UnreadableError
from stream_dedup.files.formats.http import split_headers
from stream_dedup.files.formats.reader import (
    ByteReader,
    Chunk,
    Form,
    Objects,
    PendingBatch,
)
from stream_dedup.files.formats.warc_page import find_page
from stream_dedup.records.decoding import Object, check_size, too_large
from stream_dedup.records.times import parse_time

_RECORD_START = re.compile(rb"WARC/[01]\.[0-9]{1,2}\r?\n[\w-]{1,50}:")
_RECORD_END = b"\r\n\r\n"
_CONVERSION = re.compile(rb"\nWARC-Type: *conversion")
_GAP = re.compile(rb"[\r\n]+")
_MOST_BODIES = 12  # in a batch, since each may unpack to the size limit
_WRONG_LENGTH = "the record's Content-Length is wrong"


class WarcReader(ByteReader):
    """A record's place is its number in the file, counted from 1."""

    reads_pages = True
    filter_form = Form("warc", "WARC")

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        buffer, number, has_ended = bytearray(), 1, False
        while True:
            if records := _take_records(buffer, has_ended):
                yield self.pending(Chunk(range(number, number + len(records)), records, records))
                number += len(records)
                continue
            if number == 1 and not b"WARC/".startswith(buffer[:5]):
                raise UnreadableError("not a WARC file")
            try:
                size = _next_size(buffer)
                _has_come(buffer, size, has_ended)
            except DocumentError as error:
                yield from self._up_to_next_record(number, error.cause, buffer, blocks)
                number += 1
                continue
            # Both sets of headers must have come, to tell whether a large record is a page.
            if size and size > len(buffer) > max(self.max_bytes, 2 * HEAD_BYTES):
                yield from self._in_pieces(number, size, buffer, blocks)
                number += 1
            elif not has_ended:
                block = next(blocks, None)
                has_ended = block is None
                buffer += block or b""
            elif buffer:
                raise _truncated(number)
            else:
                return

    def parse(self, chunk: Chunk) -> tuple[Batch, Objects]:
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
        cause = too_large(self.max_bytes) if is_page else None
        for block in chain([bytes(buffer)], blocks):
            unfinished = len(block) < size
            piece = [block if unfinished else block[:size] + _RECORD_END]
            yield self.unparsed(Chunk([number], piece, piece, unfinished), cause)
            if not unfinished:
                buffer[:] = block[size:]
                return
            size -= len(block)
        raise _truncated(number)

    def _up_to_next_record(
        self, number: int, cause: str, buffer: bytearray, blocks: Blocks
    ) -> Iterator[PendingBatch]:
        """Rejects a record whose length is no guide to its end."""
        while not (following := _RECORD_START.search(buffer, 1)):
            if (block := next(blocks, None)) is None:
                break
            if len(buffer) > self.max_bytes:
                # The last bytes stay, since they may be the first of the next record.
                yield self.rejecting(number, bytes(buffer[:-100]), cause, unfinished=True)
                del buffer[:-100]
            buffer += block
        end = following.start() if following else len(buffer)
        yield self.rejecting(number, bytes(buffer[:end]), cause, unfinished=False)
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


def _take_records(buffer: bytearray, has_ended: bool) -> list[bytes]:
    """A batch of the sound records that the buffer starts with."""
    records, bodies = [], 0
    try:
        while bodies < _MOST_BODIES and _has_come(buffer, size := _next_size(buffer), has_ended):
            records.append(bytes(buffer[:size]) + _RECORD_END)
            del buffer[:size]
            bodies += not _CONVERSION.search(records[-1], 0, 1000)
    except DocumentError:
        pass  # the caller meets it again, once these have been given out
    return records


def _next_size(buffer: bytearray) -> int | None:
    """Drops the gap before the next record, and gives its size once its headers have come."""
    if gap := _GAP.match(buffer):
        del buffer[: gap.end()]
    if not b"WARC/".startswith(buffer[:5]):
        raise DocumentError("not a WARC record; the one before it may have a wrong Content-Length")
    headers, body_start = split_headers(buffer)
    if body_start is None and len(buffer) <= HEAD_BYTES:
        return None
    length = headers.get("content-length", "")
    if body_start is None or not re.fullmatch("[0-9]{1,18}", length):
        raise DocumentError("the record has no valid Content-Length")
    return body_start + int(length)


def _has_come(buffer: bytearray, size: int | None, has_ended: bool) -> bool:
    """Whether the buffer has the whole record. Raises DocumentError unless it ends at `size`."""
    if size is None or size > len(buffer):
        if has_ended and _RECORD_START.search(buffer, 1):
            raise DocumentError(_WRONG_LENGTH)
        return False
    after = bytes(buffer[size : size + 100])
    following = after.lstrip(b"\r\n")[:5]
    # Some writers count part of the closing line breaks in the length, or leave them out.
    if after.startswith(_RECORD_END) or following == b"WARC/":
        return True
    if not b"WARC/".startswith(following):
        raise DocumentError(_WRONG_LENGTH)
    return has_ended or len(after) == 100


def _truncated(number: int) -> UnreadableError:
    return UnreadableError(f"truncated in record {number}")
