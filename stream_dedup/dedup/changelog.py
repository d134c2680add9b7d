"""Updates as messages, from which another process can rebuild the index.

A message is a version byte, then a MessagePack array with the members of `_Message`. In version 3,
a heading is the only part of a row. Version 2 lacks `upserts`, and its blocks have only originals,
without parts. Version 1 also lacks `deletions`, the clock's cutoff, and sources.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import msgspec

from stream_dedup.errors import StateDamagedError, StateMismatchError
from stream_dedup.index._native import Original, pack_block, unpack_block
from stream_dedup.index.index import Update
from stream_dedup.index.manifest import Clock, Count, Time, Upserts

VERSION = 4
_MESSAGE_BYTES = 400_000
_USUAL_ID_BYTES = 100
_MESSAGE_NUMBERS = 2048  # of renewals, and of deletions


class _Message(msgspec.Struct, array_like=True):
    first: Count
    blocks: list[bytes]
    renewals: dict[Count, Time]
    clock: Clock
    first_live: Count
    deletions: list[Count] = []
    upserts: Upserts | None = None


_DECODER = msgspec.msgpack.Decoder(_Message)


def encode(update: Update, width: int, upserts: Upserts) -> Iterator[tuple[int, bytes]]:
    """One message or more, each with its end: the number that follows its last original.

    Each has `upserts`, like the clock, so that any of them may be the only one left after trimming.
    """
    end, renewals, deletions = update.first, iter(update.renewals.items()), iter(update.deletions)
    originals, most = update.originals, _MESSAGE_BYTES // (width + _USUAL_ID_BYTES) or 1
    runs = [originals[start : start + most] for start in range(0, len(originals), most)]
    parts = [part for run in runs for part in _packed(run)] or [(0, b"")]
    last = len(parts) - 1
    numbers = max(len(update.renewals), len(update.deletions))
    parts += [(0, b"")] * (numbers // _MESSAGE_NUMBERS)
    for at, (count, block) in enumerate(parts):
        room = _MESSAGE_NUMBERS if at >= last else 0  # an original comes before what is done to it
        message = _Message(
            end,
            [block] if count else [],
            dict(islice(renewals, room)),
            update.clock,
            update.first_live,
            list(islice(deletions, room)),
            upserts if upserts != Upserts() else None,
        )
        end += count
        yield end, bytes([VERSION]) + msgspec.msgpack.encode(message)


def decode(messages: Iterable[bytes], width: int) -> Iterator[Update]:
    """Joins those that follow on from each other: one update is far cheaper than many."""
    try:
        run: list[_Message] = []
        originals: list[Original] = []
        for message in map(_decode_one, messages):
            if run and message.first != run[0].first + len(originals):
                yield _join(run, originals)
                run, originals = [], []
            run.append(message)
            for block in message.blocks:
                originals += unpack_block(block, width)
            if max(message.deletions, default=-1) >= run[0].first + len(originals):
                raise ValueError("it deletes an original that is yet to come")
        if run:
            yield _join(run, originals)
    except ValueError as error:
        raise StateDamagedError(f"a changelog message is corrupt: {error}") from None


def _decode_one(message: bytes) -> _Message:
    if message and not 1 <= message[0] <= VERSION:
        raise StateMismatchError(
            f"the changelog has a message of format version {message[0]}, and this release reads "
            f"up to version {VERSION}; upgrade stream-dedup"
        )
    return _DECODER.decode(memoryview(message)[1:])


def _join(run: list[_Message], originals: list[Original]) -> Update:
    return Update(
        run[0].first,
        originals,
        {number: time for each in run for number, time in each.renewals.items()},
        [number for each in run for number in each.deletions],
        run[-1].clock,
        run[-1].first_live,
        run[-1].upserts,
    )


def _packed(originals: list[Original]) -> list[tuple[int, bytes]]:
    """One block, or several if long ids make it too large, each with its number of originals."""
    block, half = pack_block(originals), len(originals) // 2
    if len(block) <= _MESSAGE_BYTES or not half:
        return [(len(originals), block)]
    return _packed(originals[:half]) + _packed(originals[half:])
