"""JSON Lines, JSON arrays, and pretty-printed objects one after another."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgspec

from stream_dedup.dedup.verdict import Verdict
from stream_dedup.errors import UnreadableError
from stream_dedup.files.blocks import Blocks, peek
from stream_dedup.files.formats._split import JsonSplitter, Splitter
from stream_dedup.files.formats.reader import ByteReader, Chunk, FileBatch, Parsed, PendingBatch
from stream_dedup.records.decoding import Object, too_large

_UP_TO_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|"(?:[^"\\]++|\\.)*+")*+', re.DOTALL)
_LAST_KEY = re.compile(rb'"([^"]*)"\s*:\s*\Z')
_KEY_BYTES = 1000


class JsonLinesReader(ByteReader):
    is_json = True

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        return self.split(blocks, Splitter())

    def parse(self, chunk: Chunk) -> Parsed:
        return self.parser.parse(chunk.records, lambda at: self.place(chunk.lines[at])), ()

    def whole(self, batch: FileBatch, position: int) -> Object:
        return self.parser.whole(batch.chunk.records[position])

    def as_json(self, batch: FileBatch, positions: Sequence[int], added: Object) -> list[bytes]:
        return self._written(list(map(batch.chunk.records.__getitem__, positions)), added)

    def rows(
        self, batch: FileBatch, positions: Sequence[int], added: Object, tags: Sequence[Verdict]
    ) -> list[bytes]:
        return self._written(super().rows(batch, positions, added, tags), added)

    def _written(self, records: list[bytes], added: Object) -> list[bytes]:
        for name, value in reversed(added.items()):
            key = msgspec.json.encode(name)
            opening = b"{" + key + b":" + msgspec.json.encode(value)
            for at, record in enumerate(records):
                if key not in record or name not in self.parser.whole(record):
                    rest = record.partition(b"{")[2]
                    records[at] = opening + (b"" if rest.lstrip()[:1] == b"}" else b",") + rest
        return records


class JsonValuesReader(JsonLinesReader):
    """Writes JSON Lines: each record loses its line breaks and indentation, and nothing else."""

    def read(self, blocks: Blocks) -> Iterator[PendingBatch]:
        head, blocks = peek(blocks, lambda head: bool(head.strip()))
        self.is_json_array = head.lstrip().startswith(b"[")
        if self.is_json_array:
            yield self.pending(Chunk([], [], []))  # so that an empty array is written too
        splitter = JsonSplitter()
        yield from self.split(blocks, splitter)
        if splitter.in_array:
            raise UnreadableError("the JSON array is truncated: it has no closing ]")

    def _written(self, records: list[bytes], added: Object) -> list[bytes]:
        records = super()._written(records, added)
        return [b"".join(map(bytes.strip, each.splitlines())) for each in records]


def lists_at(blocks: Blocks, path: str, max_bytes: int) -> Blocks:
    """The lists at `path` in a stream of JSON. Of the rest only line breaks remain, for messages.

    Raises UnreadableError if there is no such list, or if the JSON is truncated.
    """
    keys: list[bytes] = []  # for each open container outside a list, its key or b""
    level, is_found = 0, False  # `level` counts the open containers from the list inward
    held = skipped = b""
    wanted = path.encode(errors="replace")
    for block in blocks:
        data, at, kept = held + block, 0, []
        while match := _UP_TO_BRACKET.match(data, at):
            at = match.end()
            if level:
                kept.append(match[0])
            else:
                kept.append(b"\n" * match[0].count(b"\n"))
                skipped = (skipped + match[0])[-_KEY_BYTES:]
            if (bracket := data[at : at + 1]) in (b"", b'"'):  # the block ends, perhaps in a string
                break
            at += 1
            if level:
                level += 1 if bracket in b"[{" else -1
                kept.append(bracket)
            elif bracket in b"]}":
                del keys[-1:]
            else:
                key = _key(skipped)
                if key and bracket == b"[" and b".".join(filter(None, [*keys, key])) == wanted:
                    level, is_found = 1, True
                    kept.append(bracket)
                else:
                    keys.append(key)
            skipped = b""
        yield b"".join(kept)
        if len(held := data[at:]) > max_bytes:
            raise UnreadableError(f"a string is not closed, or {too_large(max_bytes)}")
    if not is_found:
        raise UnreadableError(f"there is no list at --records {path!r}")
    if level or keys or held:
        raise UnreadableError("the JSON is truncated, or a quote or bracket is not closed")


def _key(before_value: bytes) -> bytes:
    """The key that these bytes end with, or b"" if they stand before an element of an array."""
    if not (found := _LAST_KEY.search(before_value)):
        return b""
    with suppress(ValueError, msgspec.DecodeError):
        return msgspec.json.decode(b'"%b"' % found[1], type=str).encode()
    return found[1]
