"""Inputs of any format to batches of parsed documents."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from stream_dedup.errors import SettingsError
from stream_dedup.files.blocks import Blocks, has_line, peek
from stream_dedup.files.compression import codec_for_content, plain_suffix, unpacked
from stream_dedup.files.encoding import Decoding, check_encoding
from stream_dedup.files.errors import InputError, UnreadableError
from stream_dedup.files.field_check import FieldCheck
from stream_dedup.files.formats import detect
from stream_dedup.files.formats.json_records import JsonLinesReader, JsonValuesReader, lists_at
from stream_dedup.files.formats.plain import LinesReader, PageFileReader, TextFileReader
from stream_dedup.files.formats.reader import ByteReader, FileBatch, PendingBatch
from stream_dedup.files.formats.table import TableReader
from stream_dedup.files.formats.table_header import SEPARATORS
from stream_dedup.files.formats.table_rows import Quoting
from stream_dedup.files.formats.warc import WarcReader, wacz_blocks
from stream_dedup.files.sources import Source, find_sources
from stream_dedup.recorded import Remembered
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Defaults, Parser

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
        records: str | None = None,
        warn: Callable[[str], None],
    ) -> None:
        self.options = options
        self.format = format
        self.encoding = None if encoding is None else check_encoding(encoding)
        self.quoting = quoting
        self.records = records
        self.warn = warn
        self.adds_partitions = False
        """Set by an output that has no folders to keep the partition values in."""
        if records is not None and (not records or format not in ("auto", "json", "jsonl")):
            raise SettingsError("--records needs the path of a list in a JSON file")
        self._parsers = lru_cache(4)(self._new_parser)
        self._parsers((), False)  # it checks the options
        self.sources = find_sources(paths, format, options.field_paths, warn)
        self.has_stream = any(source.is_stream for source in self.sources)
        self.size = sum(source.status.st_size for source in self.sources)
        self.bytes_read = 0

    def continue_from(self, remembered: Remembered | None, *, read_only: bool) -> None:
        """Takes the options that were not given from a state. Call it before reading."""
        self.options = self.options.continuing(remembered, read_only=read_only)
        self._parsers.cache_clear()

    def batches(self) -> Iterator[FileBatch]:
        """All records, in order. Bad ones are in each batch's `parsed.rejected`."""
        parsed = (pending.batch() for pending in self.pending_batches())
        return FieldCheck(self.warn, may_wait=False).checked(parsed)

    def pending_batches(self) -> Iterator[PendingBatch]:
        """For a caller that parses elsewhere, and applies a FieldCheck itself."""
        for source in self.sources:
            try:
                yield from self._read(source)
            except UnreadableError as error:
                raise InputError(f"{source.name}: {error}") from None

    def added_fields(self, source: Source) -> dict[str, str | None]:
        """The fields that the output adds to this input's records."""
        return source.partition if self.adds_partitions else {}

    def _read(self, source: Source) -> Iterator[PendingBatch]:
        suffix, start = plain_suffix(source.path), self.bytes_read
        given = source.format if self.format == "auto" else self.format
        decoding = Decoding(self.encoding, lambda text: self.warn(f"{source.name}: {text}"))
        head, blocks = peek(unpacked(self._counted(source.blocks())), has_line)
        if container := detect.detect_container(head, suffix, given):
            if self.records:
                raise UnreadableError("--records is for JSON, and this is not")
            with _seekable(source, blocks) as (file, size):
                self.bytes_read = start
                for pending in self._read_container(container, source, decoding, file):
                    if pending.chunk.lines:  # before the first record, the file's end is read
                        reached = start + source.status.st_size * file.tell() // size
                        self.bytes_read = max(self.bytes_read, reached)
                    yield pending
            self.bytes_read = start + source.status.st_size
        elif foreign := detect.foreign_format(head, only_binary=self.format not in _WHOLE_FILES):
            if (given or detect.DOCUMENT_SUFFIXES.get(suffix)) not in ("text", "html"):
                raise detect.unsupported(foreign)
            # One document among many, saved under a wrong name, is no more than a bad record.
            reader = self._reader("text", source, decoding)
            assert isinstance(reader, TextFileReader)
            yield from reader.reject(blocks, f"this is {foreign}, not a text or a web page")
        elif self.records:
            lists = lists_at(decoding.convert(blocks), self.records, self.options.max_record_bytes)
            yield from self._reader("json", source, decoding).read(lists)
        else:
            name = given or detect.detect_unconverted(head, suffix)
            if name not in ("html", "warc"):  # these name their own encodings
                head, blocks = peek(decoding.convert(blocks), has_line)
            name = name or self._detect_text(source, head, suffix)
            yield from self._reader(name, source, decoding).read(blocks)

    def _read_container(
        self, format: str, source: Source, decoding: Decoding, file: IO[bytes]
    ) -> Iterator[PendingBatch]:
        if format == "wacz":
            return self._reader("warc", source, decoding).read(wacz_blocks(file))
        from stream_dedup.files.formats.columnar import ArrowReader, ParquetReader

        kind = ArrowReader if format == "arrow" else ParquetReader
        reader = kind(source.name, self._parser(source), decoding)
        reader.added = self.added_fields(source)
        return reader.read(file)

    def _detect_text(self, source: Source, head: bytes, suffix: str) -> str:
        name = detect.detect_text(head, suffix, dict(self.options.content_fields))
        if name == "text" and len(self.sources) == 1:
            self.warn(f"{source.name}: read as one text; --format lines takes one from each line")
        return name

    def _reader(self, format: str, source: Source, decoding: Decoding) -> ByteReader:
        reader: ByteReader
        if separators := _TABLE_SEPARATORS.get(format):
            reader = TableReader(
                source.name, self._parser(source), decoding, separators, self.quoting
            )
        else:
            kind = _READERS[format]
            reader = kind(source.name, self._parser(source, kind.reads_pages), decoding)
        reader.added = self.added_fields(source)
        return reader

    def _parser(self, source: Source, for_pages: bool = False) -> Parser:
        return self._parsers(tuple(source.partition.items()), for_pages)

    def _new_parser(self, defaults: Defaults, for_pages: bool) -> Parser:
        options = self.options
        if for_pages:
            options = replace(options, text_field=(), html_field=None)
        return Parser(options, defaults=defaults)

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
                file.seek(0)
                yield file, source.status.st_size
                return
    with TemporaryFile() as copy:
        copy.writelines(blocks)
        size = copy.tell()
        copy.seek(0)
        yield copy, size
