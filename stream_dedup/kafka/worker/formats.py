"""What a pipeline stores, in Kafka and on disk, other than the index itself.

Each format starts with its version. Later ones may add fields at the end without a new version.
"""

from collections.abc import Iterable
from typing import Generic, Literal, TypeVar

import msgspec

from stream_dedup.kafka.errors import PipelineError

ENVELOPE_HEADER = "dedup-sketch"
PROGRESS_HEADER = "dedup-progress"

Version = Literal[1]
T = TypeVar("T")


class Charter(msgspec.Struct):
    """The first record of `<name>-pipeline`, as JSON. `id` is random.

    `topic_ids` has Kafka's own id for each internal topic, which changes if it is recreated.
    """

    version: Version
    id: str
    settings: dict[str, str | int | float]
    topic_ids: dict[str, str | None]


class Envelope(msgspec.Struct, array_like=True, gc=False):
    """The last header of a record in `<name>-sketched`, as MessagePack.

    The record has its own key, value and headers. A tombstone has no id, time or sketch.
    """

    version: Version
    partition: int
    offset: int
    timestamp: int | None
    id: str = ""
    scope: str = ""
    time: int = 0
    sketch: bytes = b""


class Progress(msgspec.Struct, array_like=True):
    """The header of a changelog record, as MessagePack. Its value is the engine's message, if any.

    `sketched` is the shard's next offset in `<name>-sketched`. Unlike a group's, it cannot expire.
    """

    version: Version
    sketched: int
    end: int


class Bookmark(msgspec.Struct, array_like=True):
    """Stored with every commit of a shard's index, as MessagePack: the next offset in each topic.

    `milestones` holds the (offset, end) of some changelog messages, to find where to trim.
    """

    version: Version
    pipeline: str
    changelog: int = 0
    sketched: int = 0
    milestones: list[tuple[int, int]] = []


class FolderLabel(msgspec.Struct):
    """worker.json. `positions` has each shard's changelog offset, as a hint for the assignor."""

    version: Version
    name: str
    pipeline: str
    positions: dict[int, int] = {}


class Decoder(Generic[T]):
    def __init__(
        self, decoder: msgspec.json.Decoder[T] | msgspec.msgpack.Decoder[T], place: str
    ) -> None:
        self._decode = decoder.decode
        self._place = place

    def __call__(self, content: bytes | None) -> T:
        return self.all([content])[0]

    def all(self, contents: Iterable[bytes | None]) -> list[T]:
        decode = self._decode
        try:
            return [decode(content or b"") for content in contents]
        except (msgspec.DecodeError, UnicodeError) as error:
            raise PipelineError(
                f"{self._place} was written by a newer release or by another program ({error})"
            ) from None
