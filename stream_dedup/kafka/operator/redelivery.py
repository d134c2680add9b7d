"""Recent verdicts by topic, partition and offset, so that a redelivered record gets its first.

Each is a note in the index, committed with the record's own entry. Format 1:

    faust-1:TOPIC:PARTITION:SLOT    [digest, status, duplicate_of, similarity, cluster], as JSON

More members may follow, as `verdict.members` says. The slot is the offset modulo
REMEMBERED_OFFSETS, so new notes replace old ones. The digest covers offset, timestamp, key and
value: it tells a record from others in its slot, and from its namesake in a topic that was deleted
and created again.

    faust-1:lost:DIGEST             the agent failed on this id, so no verdict may name it
"""

import json

from faust.types import Message
from xxhash import xxh3_64

from stream_dedup.dedup.engine import Engine
from stream_dedup.dedup.verdict import Verdict, members, verdict_from

REMEMBERED_OFFSETS = 100_000


def lost_note(id: str) -> str:
    return f"faust-1:lost:{xxh3_64(ascii(id).encode()).hexdigest()}"


class VerdictNote:
    def __init__(self, message: Message) -> None:
        slot = message.offset % REMEMBERED_OFFSETS
        self.name = f"faust-1:{message.topic}:{message.partition}:{slot}"
        digest = xxh3_64(b"%d %d " % (message.offset, round((message.timestamp or 0) * 1000)))
        for part in message.key, message.value:
            # Only in Faust's in-memory channels and test contexts can it be other than bytes.
            digest.update(part if isinstance(part, bytes) else ascii(part).encode())
        self._digest = digest.hexdigest()
        self._has_offset = message.offset >= 0

    def first_verdict(self, engine: Engine) -> Verdict | None:
        if self._has_offset and (note := engine.note(self.name)):
            digest, *stored = json.loads(note)
            verdict = verdict_from(stored)
            is_void = verdict.duplicate_of and engine.note(lost_note(verdict.duplicate_of))
            if digest == self._digest and not is_void:
                return verdict
        return None

    def encode(self, verdict: Verdict) -> bytes:
        # Not msgspec, which refuses an id with half a surrogate pair.
        return json.dumps([self._digest, *members(verdict)]).encode()
