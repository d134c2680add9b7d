"""Inputs of any format to batches of parsed documents."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from stream_dedup.files.blocks import Blocks, has_line, peek
from stream_dedup.files.compression import plain_suffix, unpacked
from stream_dedup.files.encoding import Decoding, check_encoding
from stream_dedup.files.errors import InputError, UnreadableError
from stream_dedup.files.field_check import FieldCheck
from stream_dedup.files.formats import detect
from stream_dedup.files.formats.json_records import JsonLinesReader, JsonValuesReader
from stream_dedup.files.formats.plain import LinesReader, PageFileReader, TextFileReader
from stream_dedup.files.formats.reader import Batch, PendingBatch, Reader
from stream_dedup.files.formats.table import CsvReader, TsvReader
from stream_dedup.files.formats.warc import WarcReader
from stream_dedup.files.sources import Source, find_sources
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser

_READERS: dict[str, type[Reader]] = {
    "jsonl": JsonLinesReader,
    "json": JsonValuesReader,
    "csv": CsvReader,
    "tsv": TsvReader,
    "lines": LinesReader,
    "text": TextFileReader,
    "html": PageFileReader,
    "warc": WarcReader,
}


class Inputs:
    """Files, folders or standard input (`-`, or no path). Its methods raise InputError."""

    def __init__(
        self,
        paths: Sequence[str],
        options: Options,
        *,
        format: str = "auto",
        encoding: str | None = None,
        warn: Callable[[str], None],
    ) -> None:
        self.options = options
        self.format = format
        self.encoding = None if encoding is None else check_encoding(encoding)
        self.warn = warn
        self._parser = Parser(options)
        self._page_parser = Parser(replace(options, text_field=(), html_field=None))
        self.sources = find_sources(paths, warn)
        self.has_stream = any(source.is_stream for source in self.sources)
        self.bytes_read = 0

    def batches(self) -> Iterator[Batch]:
        """All records, in order. Bad ones are in each batch's `parsed.rejected`."""
        parsed = (parse() for parse in self.pending_batches())
        return FieldCheck(self.warn, may_wait=False).checked(parsed, lambda batch: batch)

    def pending_batches(self) -> Iterator[PendingBatch]:
        """For a caller that parses on another thread, and applies a FieldCheck itself."""
        for source in self.sources:
            try:
                reader, blocks = self._open(source)
                yield from reader.read(blocks)
            except UnreadableError as error:
                raise InputError(f"{source.name}: {error}") from None

    def _open(self, source: Source) -> tuple[Reader, Blocks]:
        suffix = plain_suffix(source.path)
        decoding = Decoding(self.encoding, lambda text: self.warn(f"{source.name}: {text}"))
        head, blocks = peek(unpacked(self._counted(source.blocks())), has_line)
        detect.refuse_unsupported(head)
        given = source.format if self.format == "auto" else self.format
        name = given or detect.detect_unconverted(head, suffix)
        if not (name and _READERS[name].reads_pages):
            head, blocks = peek(decoding.convert(blocks), has_line)
        if name is None:
            name = detect.detect_text(head, suffix, dict(self.options.content_fields))
            if name == "text" and len(self.sources) == 1:
                self.warn(
                    f"{source.name}: read as one text; --format lines takes one from each line"
                )
        parser = self._page_parser if _READERS[name].reads_pages else self._parser
        return _READERS[name](source.name, parser, decoding), blocks

    def _counted(self, blocks: Blocks) -> Blocks:
        for block in blocks:
            self.bytes_read += len(block)
            yield block
