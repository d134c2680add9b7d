"""What a pipeline stores, in Kafka and on disk, other than the index itself.

Each format starts with its version. migrations/pipelines.py deals with the earlier ones.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypeVar

import msgspec

from stream_dedup.dedup.batch import Edit
from stream_dedup.dedup.verdict import Verdict
from stream_dedup.kafka.errors import PipelineError

PROGRESS_HEADER = "dedup-progress"
MESSAGE_BYTES = 900_000
"""The size limit of a request or a reply, which is under Kafka's default limit of 1 MB."""

FINGERPRINT_BYTES = 8
EVERY_SHARD, WHICHEVER_KNOWS = -1, -2
"""The homes of a document that no one shard can judge. The second means: that knows its id."""

VERSION: Literal[4] = 4
T = TypeVar("T")
_NotNewer = Annotated[int, msgspec.Meta(le=VERSION)]


class PipelineMetadata(msgspec.Struct):
    """The last record of `<name>-pipeline`, as JSON. `id` is random.

    `topic_ids` has Kafka's own id for each internal topic, which changes if it is recreated.
    `inputs` has the same for each input whose first offsets have been set. `rule` is that of
    the workers that ran last. `references` has the end of each partition of a reference topic, and
    an empty list once that has been indexed.
    """

    version: _NotNewer
    id: str
    settings: dict[str, str | int | float]
    topic_ids: dict[str, str | None]
    inputs: dict[str, str | None] = {}
    rule: dict[str, Any] = {}
    references: dict[str, list[int]] = {}


class Request(msgspec.Struct, omit_defaults=True, gc=False):
    """Documents for one shard to judge, in order. Its members are named, and a default is omitted.

    A relay numbers its requests by `sequence`, within its `epoch`. `partitions` are the input
    partitions that the documents came from, as TOPIC:PARTITION. With upsert, every shard is told
    of every document, since it may hold an earlier version.
    """

    pipeline: str
    epoch: int = -1
    sequence: int = 0
    partitions: list[str] = []
    ids: list[str] = []
    scopes: Sequence[str | None] | None = None
    times: list[int | None] = []
    """A delete has none."""
    sources: list[str] = []
    sketches: dict[int, bytes] = {}
    """By position, the rows that this shard judges. A delete has none."""
    homes: list[int] = []
    """With upsert and several shards, the one that judges each document."""
    fingerprints: list[bytes] = []
    """With `homes`, all that the other shards need of each row."""
    withdrawn: list[tuple[str, str]] = []
    """The id and source of each record that the output refused after it had been judged."""
    upsert: bool = False
    edits: list[Edit] = []
    former: dict[int, bytes] = {}
    """For migrations/pages.py, by position."""


class RequestRecord(msgspec.Struct, array_like=True, gc=False):
    """A record of `<name>-requests`, as MessagePack. One with a string for a request is ignored."""

    version: _NotNewer
    request: Request | str


class Reply(msgspec.Struct, omit_defaults=True, gc=False):
    """A record of `<name>-replies`, as MessagePack. Its key is the request's epoch, in decimal.

    It covers the request's documents from `first` up to `end`. Of a plain original only the cluster
    is sent, and of an id that is neither judged nor known here, nothing.
    """

    version: Literal[4]
    sequence: int
    first: int
    end: int
    clusters: dict[int, str] = {}
    others: dict[int, Verdict] = {}
    """Another shard's document is `empty`."""


class Progress(msgspec.Struct, array_like=True):
    """The header of a changelog record, as MessagePack. Its value is the engine's message, if any.

    `next_offset` is the shard's in `<name>-requests`. Unlike a group's, it cannot expire. `end` is
    the message's. `epochs` are those that have just changed.
    """

    version: _NotNewer
    next_offset: int
    end: int
    epochs: dict[str, int] = {}


class Checkpoint(msgspec.Struct, array_like=True):
    """Stored with every commit of a shard's index, as MessagePack: the next offset in each topic.

    `trim_points` holds the (offset, end) of some changelog messages, to find where to trim.
    `epochs` has the latest that each input partition's records have come under.
    """

    version: _NotNewer
    pipeline: str
    changelog: int = 0
    requests: int = 0
    trim_points: list[tuple[int, int]] = []
    epochs: dict[str, int] = {}


class FolderMetadata(msgspec.Struct):
    """The file worker.json. `positions` has each shard's changelog offset, for the assignor.

    `standbys` is only for `inspect`.
    """

    version: Literal[1]
    name: str
    pipeline: str
    positions: dict[int, int] = {}
    standbys: list[int] = []


def decode(kind: type[T], content: bytes | None, place: str, syntax: Any = msgspec.msgpack) -> T:
    """Raises a PipelineError that names `place` if it cannot."""
    try:
        decoded: T = syntax.decode(content or b"", type=kind)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise PipelineError(
            f"{place} was written by a newer release or by another program ({error})"
        ) from None
    return decoded
