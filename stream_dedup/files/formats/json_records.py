"""JSON Lines, JSON arrays, and pretty-printed objects one after another."""

from collections.abc import Iterator, Sequence

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.files.blocks import Blocks
from stream_dedup.files.errors import UnreadableError
from stream_dedup.files.formats._split import JsonSplitter, Splitter
from stream_dedup.files.formats.reader import Batch, Chunk, PendingBatch, Reader
from stream_dedup.records.decoding import Object
from stream_dedup.records.events import tag_lines


class JsonLinesReader(Reader):
    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        return self.split(blocks, Splitter())

    def parse(self, chunk: Chunk) -> Batch:
        parsed = self.parser.parse(chunk.records, lambda at: self.place(chunk.lines[at]))
        return Batch(self, chunk, parsed)

    def whole(self, batch: Batch, position: int) -> Object:
        return self.parser.whole(batch.chunk.records[position])

    def tagged(self, batch: Batch, verdicts: Sequence[Verdict]) -> bytes:
        records = self.untouched(batch)
        if len(verdicts) < len(records):
            records = [records[position] for position in batch.parsed.positions]
        return tag_lines(records, verdicts)


class JsonValuesReader(JsonLinesReader):
    """Writes JSON Lines: each record loses its line breaks and indentation, and nothing else."""

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        splitter = JsonSplitter()
        yield from self.split(blocks, splitter)
        if splitter.in_array:
            raise UnreadableError("the JSON array is truncated: it has no closing ]")

    def untouched(self, batch: Batch) -> list[bytes]:
        return [b"".join(map(bytes.strip, record.splitlines())) for record in batch.chunk.records]
