"""Updates as messages, from which another process can rebuild the index.

A message is a version byte, then a MessagePack array with the members of `_Message`.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated

import msgspec

from stream_dedup.errors import StateDamagedError, StateMismatchError
from stream_dedup.index import _block
from stream_dedup.index.index import Update
from stream_dedup.index.manifest import Clock
from stream_dedup.index.originals import Originals

VERSION = 1
_MESSAGE_BYTES = 400_000
_MESSAGE_RENEWALS = 2048

_Number = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
_Time = Annotated[int, msgspec.Meta(ge=-(2**62), le=2**62)]


class _Message(msgspec.Struct, array_like=True):
    first: _Number
    blocks: list[bytes]
    renewals: dict[_Number, _Time]
    clock: tuple[_Time, _Time]
    first_live: _Number


def encode(update: Update) -> Iterator[tuple[int, bytes]]:
    """One message or more, each with the number that follows its last original."""
    first, renewals = update.first, iter(update.renewals.items())
    parts = _split(update.originals)
    parts += [update.originals[:0]] * (len(update.renewals) // _MESSAGE_RENEWALS)
    for part in parts:
        message = _Message(
            first,
            part.blocks(len(part)),
            dict(islice(renewals, _MESSAGE_RENEWALS)),
            (update.clock.now, update.clock.started),
            update.first_live,
        )
        first += len(part)
        yield first, bytes([VERSION]) + msgspec.msgpack.encode(message)


def decode(message: bytes, width: int) -> Update:
    if message and message[0] != VERSION:
        raise StateMismatchError(
            f"the changelog has a message of format version {message[0]}, and this release reads "
            f"version {VERSION}; upgrade stream-dedup"
        )
    try:
        found = msgspec.msgpack.decode(memoryview(message)[1:], type=_Message)
        originals = Originals(*_block.unpack(found.blocks, width))
    except ValueError as error:
        raise StateDamagedError(f"a changelog message is corrupt: {error}") from None
    return Update(found.first, originals, found.renewals, Clock(*found.clock), found.first_live)


def _split(originals: Originals) -> list[Originals]:
    count = len(originals)
    if count <= 1 or originals.rows.nbytes + sum(map(len, originals.ids)) <= _MESSAGE_BYTES:
        return [originals]
    return _split(originals[: count // 2]) + _split(originals[count // 2 :])
