"""JSON Lines, JSON arrays, and pretty-printed objects one after another."""

from collections.abc import Iterator, Sequence

from stream_dedup.files.blocks import Blocks, peek
from stream_dedup.files.errors import UnreadableError
from stream_dedup.files.formats._split import JsonSplitter, Splitter
from stream_dedup.files.formats.reader import Batch, ByteReader, Chunk, Objects, PendingBatch
from stream_dedup.records.decoding import Object
from stream_dedup.records.parser import Parsed


class JsonLinesReader(ByteReader):
    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        return self.split(blocks, Splitter())

    def parse(self, chunk: Chunk) -> tuple[Parsed, Objects]:
        return self.parser.parse(chunk.records, lambda at: self.place(chunk.lines[at])), ()

    def whole(self, batch: Batch, position: int) -> Object:
        return self.parser.whole(batch.chunk.records[position])

    def as_json(self, batch: Batch, positions: Sequence[int]) -> list[bytes]:
        batch.refuse_garbled(positions)
        return list(map(batch.chunk.records.__getitem__, positions))


class JsonValuesReader(JsonLinesReader):
    """Writes JSON Lines: each record loses its line breaks and indentation, and nothing else."""

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        head, blocks = peek(blocks, lambda head: bool(head.strip()))
        self.is_json_array = head.lstrip().startswith(b"[")
        if self.is_json_array:
            yield self.unparsed(Chunk([], [], []))  # so that an empty array is written too
        splitter = JsonSplitter()
        yield from self.split(blocks, splitter)
        if splitter.in_array:
            raise UnreadableError("the JSON array is truncated: it has no closing ]")

    def as_json(self, batch: Batch, positions: Sequence[int]) -> list[bytes]:
        return list(map(_on_one_line, super().as_json(batch, positions)))

    def untouched(self, batch: Batch, positions: Sequence[int]) -> list[bytes]:
        return list(map(_on_one_line, super().untouched(batch, positions)))


def _on_one_line(record: bytes) -> bytes:
    return b"".join(map(bytes.strip, record.splitlines()))
