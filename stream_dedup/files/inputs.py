"""Inputs of any format to batches of parsed documents."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TypeVar

from stream_dedup.errors import InputError, SettingsError, UnreadableError
from stream_dedup.files.blocks import (
    Blocks,
    codec_for_content,
    has_line,
    peek,
    plain_suffix,
    unpacked,
)
from stream_dedup.files.encoding import Decoding, check_encoding
from stream_dedup.files.field_check import checked
from stream_dedup.files.formats import detect
from stream_dedup.files.formats.json_records import JsonLinesReader, JsonValuesReader, lists_at
from stream_dedup.files.formats.reader import (
    ByteReader,
    FileBatch,
    LinesReader,
    PageFileReader,
    PendingBatch,
    Reader,
    TextFileReader,
)
from stream_dedup.files.formats.table import Quoting, TableReader
from stream_dedup.files.formats.warc import WarcReader, wacz_blocks
from stream_dedup.files.sources import Source, find_sources
from stream_dedup.records.options import Options
from stream_dedup.records.parser import Defaults, Parser

AnyReader = TypeVar("AnyReader", bound=Reader)

_READERS: dict[str, type[ByteReader]] = {
    "jsonl": JsonLinesReader,
    "json": JsonValuesReader,
    "lines": LinesReader,
    "text": TextFileReader,
    "html": PageFileReader,
    "warc": WarcReader,
}


@dataclass
class Inputs:
    """Files, folders or standard input (`-`, or no path). Its methods raise InputError.

    `options` may be replaced until reading begins.
    """

    paths: Sequence[str]
    options: Options
    _: KW_ONLY
    format: str = "auto"
    encoding: str | None = None
    quoting: Quoting = "auto"
    records: str | None = None
    warn: Callable[[str], None]

    def __post_init__(self) -> None:
        if self.encoding is not None:
            self.encoding = check_encoding(self.encoding)
        if self.records == "" or (self.records and self.format not in ("auto", "json", "jsonl")):
            raise SettingsError("--records needs the path of a list in a JSON file")
        _parser(self.options, (), False)  # it checks the options
        self.sources = find_sources(self.paths, self.format, self.options.field_paths, self.warn)
        self.has_stream = any(source.is_stream for source in self.sources)
        self.size = sum(source.status.st_size for source in self.sources)
        self.bytes_read = 0

    def batches(self) -> Iterator[FileBatch]:
        """All records, in order. Bad ones are in each batch's `parsed.rejected`."""
        pending = self.pending_batches()
        parsed = (FileBatch(reader, chunk, *parse()) for reader, chunk, parse in pending)
        return checked(parsed, self.warn, may_wait=False)

    def pending_batches(self) -> Iterator[PendingBatch]:
        """For a caller that parses elsewhere, and then has them `checked`."""
        for source in self.sources:
            try:
                yield from self._read(source)
            except UnreadableError as error:
                raise InputError(f"{source.name}: {error}") from None

    def _read(self, source: Source) -> Iterator[PendingBatch]:
        suffix, start = plain_suffix(source.path), self.bytes_read
        given = source.format if self.format == "auto" else self.format
        head, blocks = peek(unpacked(self._counted(source.blocks())), has_line)
        format = given or detect.detect_unconverted(head, suffix)
        if format == "warc" and head.startswith(b"PK"):
            format = "wacz"
        if self.records and format not in (None, "json", "jsonl"):
            raise UnreadableError("--records is for JSON, and this is not")
        if format in ("parquet", "arrow", "wacz"):
            yield from self._read_container(source, format, blocks, start)
        else:
            yield from self._read_stream(source, format, head, blocks)

    def _read_container(
        self, source: Source, format: str, blocks: Blocks, start: int
    ) -> Iterator[PendingBatch]:
        """`start` counts the bytes of the inputs before this one."""
        decoding, stored_bytes = Decoding(self.encoding), source.status.st_size
        with _seekable(source, blocks) as (file, size):
            self.bytes_read = start
            if format == "wacz":
                batches = self._reader(WarcReader, source, decoding).read(wacz_blocks(file))
            else:
                from stream_dedup.files.formats.columnar import ColumnarReader

                batches = self._reader(ColumnarReader, source, decoding).read(file, format)
            for pending in batches:
                if pending.chunk.lines:  # before the first record, the file's end is read
                    reached = start + stored_bytes * file.tell() // size
                    self.bytes_read = max(self.bytes_read, reached)
                yield pending
        self.bytes_read = start + stored_bytes

    def _read_stream(
        self, source: Source, format: str | None, head: bytes, blocks: Blocks
    ) -> Iterator[PendingBatch]:
        suffix, decoding = plain_suffix(source.path), Decoding(self.encoding)
        kind = format or detect.DOCUMENT_SUFFIXES.get(suffix)
        media = detect.media_type(head) if kind in (None, "text", "html") else None
        if media and not kind:
            raise detect.unsupported(f"a file of type {media}")
        if media and media != detect.ANY_BINARY:
            # One document among many, saved under a wrong name, is no more than a bad record.
            cause = f"this is a file of type {media}, not a text or a web page"
            return self._reader(TextFileReader, source, decoding).reject(blocks, cause)
        if format not in ("html", "warc"):  # these name their own encodings
            head, blocks = peek(decoding.convert(blocks), has_line)
        if self.records:
            format, blocks = "json", lists_at(blocks, self.records, self.options.max_record_bytes)
        may_be_wrapped = not format and suffix == ".json"
        if not format:
            format = detect.detect_text(head, suffix, dict(self.options.content_fields))
            is_lone_text = suffix == ".txt" and format == "text" and len(self.sources) == 1
            if is_lone_text and b"\n" in head.strip():
                raise UnreadableError(
                    "it may be one text or many; give --format text, or --format lines"
                )
        if format in ("csv", "tsv"):
            table = self._reader(TableReader, source, decoding)
            table.quoting = self.quoting
            if format == "tsv" or suffix == ".tsv":
                table.separators = "\t" if format == "tsv" else "\t,;|"
            return table.read(blocks)
        reader = self._reader(_READERS[format], source, decoding)
        reader.may_be_wrapped = may_be_wrapped
        return reader.read(blocks)

    def _reader(self, kind: type[AnyReader], source: Source, decoding: Decoding) -> AnyReader:
        parser = _parser(self.options, tuple(source.partition.items()), kind.reads_pages)
        return kind(source.name, parser, decoding)

    def _counted(self, blocks: Blocks) -> Blocks:
        for block in blocks:
            self.bytes_read += len(block)
            yield block


@lru_cache(4)
def _parser(options: Options, defaults: Defaults, for_pages: bool) -> Parser:
    if for_pages:
        options = replace(options, text_field=(), html_field=None)
    return Parser(options, defaults=defaults)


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
