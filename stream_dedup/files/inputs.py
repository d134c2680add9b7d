"""Inputs of any format to batches of parsed documents."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from stream_dedup.files.blocks import Blocks, has_line, peek
from stream_dedup.files.compression import codec_for_content, plain_suffix, unpacked
from stream_dedup.files.encoding import Decoding, check_encoding
from stream_dedup.files.errors import InputError, UnreadableError
from stream_dedup.files.field_check import FieldCheck
from stream_dedup.files.formats import detect
from stream_dedup.files.formats.json_records import JsonLinesReader, JsonValuesReader
from stream_dedup.files.formats.plain import LinesReader, PageFileReader, TextFileReader
from stream_dedup.files.formats.reader import Batch, ByteReader, PendingBatch
from stream_dedup.files.formats.table import TableReader
from stream_dedup.files.formats.table_header import SEPARATORS
from stream_dedup.files.formats.table_rows import Quoting
from stream_dedup.files.formats.warc import WarcReader, wacz_blocks
from stream_dedup.files.sources import Source, find_sources
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Parser

_READERS: dict[str, type[ByteReader]] = {
    "jsonl": JsonLinesReader,
    "json": JsonValuesReader,
    "lines": LinesReader,
    "text": TextFileReader,
    "html": PageFileReader,
    "warc": WarcReader,
}
_TABLE_SEPARATORS = {"csv": SEPARATORS, "tsv": "\t"}
_WHOLE_FILES = ("auto", "text", "html")  # under any other --format, "%PDF-" may start a record


class Inputs:
    """Files, folders or standard input (`-`, or no path). Its methods raise InputError."""

    def __init__(
        self,
        paths: Sequence[str],
        options: Options,
        *,
        format: str = "auto",
        encoding: str | None = None,
        quoting: Quoting = "auto",
        warn: Callable[[str], None],
    ) -> None:
        self.options = options
        self.format = format
        self.encoding = None if encoding is None else check_encoding(encoding)
        self.quoting = quoting
        self.warn = warn
        self._parser = Parser(options)
        self._page_parser = Parser(replace(options, text_field=(), html_field=None))
        self.sources = find_sources(paths, format, warn)
        self.has_stream = any(source.is_stream for source in self.sources)
        self.size = sum(source.status.st_size for source in self.sources)
        self.bytes_read = 0

    def batches(self) -> Iterator[Batch]:
        """All records, in order. Bad ones are in each batch's `parsed.rejected`."""
        parsed = (pending.batch() for pending in self.pending_batches())
        return FieldCheck(self.warn, may_wait=False).checked(parsed, lambda batch: batch)

    def pending_batches(self) -> Iterator[PendingBatch]:
        """For a caller that parses elsewhere, and applies a FieldCheck itself."""
        for source in self.sources:
            try:
                yield from self._read(source)
            except UnreadableError as error:
                raise InputError(f"{source.name}: {error}") from None

    def _read(self, source: Source) -> Iterator[PendingBatch]:
        suffix, start = plain_suffix(source.path), self.bytes_read
        given = source.format if self.format == "auto" else self.format
        decoding = Decoding(self.encoding, lambda text: self.warn(f"{source.name}: {text}"))
        head, blocks = peek(unpacked(self._counted(source.blocks())), has_line)
        if container := detect.detect_container(head, suffix, given):
            with _seekable(source, blocks) as (file, size):
                self.bytes_read = start
                for pending in self._read_container(container, source.name, decoding, file):
                    if pending.chunk.lines:  # before the first record, the file's end is read
                        reached = start + source.status.st_size * file.tell() // size
                        self.bytes_read = max(self.bytes_read, reached)
                    yield pending
            self.bytes_read = start + source.status.st_size
        elif foreign := detect.foreign_format(head, only_binary=self.format not in _WHOLE_FILES):
            if (given or detect.DOCUMENT_SUFFIXES.get(suffix)) not in ("text", "html"):
                raise detect.unsupported(foreign)
            # One document among many, saved under a wrong name, is no more than a bad record.
            reader = TextFileReader(source.name, self._parser, decoding)
            yield from reader.reject(blocks, f"this is {foreign}, not a text or a web page")
        else:
            name = given or detect.detect_unconverted(head, suffix)
            if name not in ("html", "warc"):  # these name their own encodings
                head, blocks = peek(decoding.convert(blocks), has_line)
            name = name or self._detect_text(source, head, suffix)
            yield from self._reader(name, source.name, decoding).read(blocks)

    def _read_container(
        self, format: str, name: str, decoding: Decoding, file: IO[bytes]
    ) -> Iterator[PendingBatch]:
        if format == "wacz":
            return self._reader("warc", name, decoding).read(wacz_blocks(file))
        from stream_dedup.files.formats.parquet import ParquetReader

        return ParquetReader(name, self._parser, decoding).read(file)

    def _detect_text(self, source: Source, head: bytes, suffix: str) -> str:
        name = detect.detect_text(head, suffix, dict(self.options.content_fields))
        if name == "text" and len(self.sources) == 1:
            self.warn(f"{source.name}: read as one text; --format lines takes one from each line")
        return name

    def _reader(self, format: str, name: str, decoding: Decoding) -> ByteReader:
        if separators := _TABLE_SEPARATORS.get(format):
            return TableReader(name, self._parser, decoding, separators, self.quoting)
        kind = _READERS[format]
        return kind(name, self._page_parser if kind.reads_pages else self._parser, decoding)

    def _counted(self, blocks: Blocks) -> Blocks:
        for block in blocks:
            self.bytes_read += len(block)
            yield block


@contextmanager
def _seekable(source: Source, blocks: Blocks) -> Iterator[tuple[IO[bytes], int]]:
    """The input as a file, and its size. A stream or a compressed file is copied to disk first."""
    if not source.is_stream:
        with Path(source.path).open("rb") as file:
            if not codec_for_content(file.read(10)):
                yield file, source.status.st_size
                return
    with TemporaryFile() as copy:
        copy.writelines(blocks)
        yield copy, copy.tell()
