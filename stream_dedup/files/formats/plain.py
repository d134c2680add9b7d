"""Inputs without fields: a text on each line, or a whole file that is one text or one page."""

from collections.abc import Iterator
from itertools import chain

from stream_dedup.dedup.batch import Batch
from stream_dedup.features.charset import decode_page
from stream_dedup.features.document import Fields, Html
from stream_dedup.files.blocks import Blocks, read_up_to
from stream_dedup.files.formats._split import Splitter
from stream_dedup.files.formats.reader import (
    JSON_LINES,
    ByteReader,
    Chunk,
    Form,
    Objects,
    PendingBatch,
)
from stream_dedup.records.decoding import Object, check_size, decode_text, too_large
from stream_dedup.records.parser import each_good


class LinesReader(ByteReader):
    filter_form = Form("lines", "plain lines")

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        return self.split(blocks, Splitter())

    def parse(self, chunk: Chunk) -> tuple[Batch, Objects]:
        ids = [self.place(line) for line in chunk.lines]

        def as_object(record: bytes, at: int) -> Object:
            check_size(len(record), self.max_bytes)
            return {"id": ids[at], "text": self._text(record)}

        objects = each_good(as_object, chunk.records)
        return self.parser.parse_objects(objects, ids.__getitem__), objects

    def _text(self, record: bytes) -> str | Fields:
        return decode_text(record).removesuffix("\r")


class TextFileReader(LinesReader):
    is_one_document = True
    filter_form = JSON_LINES

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        content = read_up_to(blocks, self.max_bytes)
        if len(content) > self.max_bytes:
            yield from self.reject(chain([content], blocks), too_large(self.max_bytes))
        else:
            records = [content] if self.reads_pages else self.decoding.repair([content])
            yield self.pending(Chunk([1], [content], records))

    def reject(self, blocks: Blocks, cause: str) -> Iterator[PendingBatch]:
        yield from (self.unparsed(1, block, cause, unfinished=True) for block in blocks)
        yield self.unparsed(1, b"", cause)

    def place(self, line: int) -> str:
        return self.source


class PageFileReader(TextFileReader):
    reads_pages = True

    def _text(self, record: bytes) -> str | Fields:
        page = decode_page(record, self.decoding.encoding)
        return self.parser.options.page_reader(Html(page))
