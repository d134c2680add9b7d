"""Records as they were read, with what the parser made of them."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from stream_dedup.errors import DocumentError
from stream_dedup.files.errors import InputError
from stream_dedup.records.decoding import Object
from stream_dedup.records.parser import Parsed

if TYPE_CHECKING:
    from stream_dedup.files.formats.reader import Reader


@dataclass
class Chunk:
    """Records of one input, not yet parsed. `records` is `raw` made fit for the output.

    A record too large to hold comes in pieces, a chunk each, all but the last `unfinished`.
    """

    lines: Sequence[int]
    raw: list[bytes]
    records: list[bytes]
    unfinished: bool = False


@dataclass
class Batch:
    """A record that is neither parsed nor rejected is no document, like a WARC's requests."""

    reader: "Reader"
    chunk: Chunk
    parsed: Parsed
    objects: Sequence[Object | DocumentError | None] = ()  # by position, if the reader made any

    def first_rejection(self) -> InputError:
        position, cause = self.parsed.rejected[0]
        place = self.reader.place(self.chunk.lines[position])
        advice = "--rejects FILE sets bad records aside"
        if cause.startswith("not UTF-8"):
            advice += "; --encoding names another encoding"
        elif cause.startswith("not JSON") and self.chunk.lines[position] == 1:
            advice += "; --format names another format"
        return InputError(f"{place}: {cause} ({advice})")

    def before_first_rejection(self) -> "Batch":
        parsed, chunk = self.parsed, self.chunk
        position, _ = parsed.rejected[0]
        count = bisect_left(parsed.positions, position)
        return replace(
            self,
            chunk=Chunk(chunk.lines[:position], chunk.raw[:position], chunk.records[:position]),
            parsed=Parsed(
                parsed.positions[:count],
                parsed.ids[:count],
                parsed.documents[:count],
                parsed.scopes and parsed.scopes[:count],
                parsed.times and parsed.times[:count],
            ),
        )


# Reading may block, and so has its own thread. It leaves parsing to whoever calls this.
PendingBatch = Callable[[], Batch]
