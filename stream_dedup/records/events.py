"""A verdict as bytes: in a record, as a feed event, and in Kafka headers."""

from collections.abc import Iterable, Iterator

import msgspec
from msgspec.structs import astuple

from stream_dedup.dedup.verdict import Verdict, replaced_by
from stream_dedup.records._json import set_dedup

VERDICT_HEADERS = (
    "dedup-status",
    "dedup-duplicate-of",
    "dedup-similarity",
    "dedup-cluster",
    "dedup-contained",
    "dedup-similar-to",
    "dedup-difference",
    "dedup-replaces",
    "dedup-change",
)
"""In the order of a Verdict's fields."""
ERROR_HEADER, SOURCE_HEADER, ID_HEADER = "dedup-error", "dedup-source", "dedup-id"
FORCE_HEADER = "dedup-force"
OWN_HEADERS = frozenset([*VERDICT_HEADERS, ERROR_HEADER, SOURCE_HEADER, ID_HEADER, FORCE_HEADER])
"""An input record's are stale once it has been judged."""

_ORIGINAL_HEADER, _CLUSTER_HEADER = ("dedup-status", b"original"), "dedup-cluster"
_encode = msgspec.json.Encoder().encode


def tag_each(records: list[bytes], verdicts: Iterable[Verdict]) -> list[bytes]:
    """Records that the parser accepted, each with its verdict as its `dedup` member."""
    return set_dedup(records, list(map(_encode, verdicts)))


def feed_event(document_id: str, verdict: Verdict) -> bytes:
    return b'{"id":%b,%b' % (_encode(document_id), _encode(verdict)[1:])


def feed_entries(document_id: str, verdict: Verdict) -> Iterator[tuple[str, Verdict]]:
    """The ids that a feed has an event for, with their verdicts: its own, then one it replaced."""
    yield document_id, verdict
    if verdict.replaces is not None and verdict.replaces != document_id:
        yield verdict.replaces, replaced_by(document_id, verdict)


def verdict_headers(verdict: Verdict) -> list[tuple[str, bytes]]:
    if verdict.cluster and verdict.similarity is None and not verdict.change:  # most are
        return [_ORIGINAL_HEADER, (_CLUSTER_HEADER, verdict.cluster.encode())]
    named = zip(VERDICT_HEADERS, astuple(verdict), strict=False)
    return [(name, str(value).encode()) for name, value in named if value is not None]


def most_added_bytes(duplicate_of: str = "", *, upsert: bool = False) -> int:
    """A bound on what the member and the headers together add to a Kafka record.

    Without an id it holds for every empty document, and every original without `similar_to`.
    """
    widest = Verdict(
        "duplicate", duplicate_of, 0.9999, "0" * 16, change="unchanged" if upsert else None
    )
    two_lengths = 10  # Kafka writes a varint before a header's name, and one before its value
    headers = sum(len(name) + len(value) + two_lengths for name, value in verdict_headers(widest))
    return len(tag_each([b'{"":0}'], [widest])[0]) + headers
