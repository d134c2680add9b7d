"""A stream of bytes as an iterator of blocks, so that no stage waits for more than has come."""

import select
from collections.abc import Callable, Iterator
from io import FileIO
from itertools import chain

Blocks = Iterator[bytes]

BLOCK_BYTES = 2**20  # also the size of a batch: large enough to be cheap, small enough for a cache
HEAD_BYTES = 2**16
_SELECT_LIMIT = 1024  # of descriptors


def is_ready(file: FileIO, *, wait: bool, to_write: bool = False) -> bool:
    """`poll` fails on macOS's terminals, and `select` when a large index holds many files open."""
    timeout = None if wait else 0
    if file.fileno() < _SELECT_LIMIT:
        readers, writers = ([], [file]) if to_write else ([file], [])
        return any(select.select(readers, writers, [], timeout))
    poll = select.poll()
    poll.register(file, select.POLLOUT if to_write else select.POLLIN)
    return bool(poll.poll(timeout))


def peek(blocks: Blocks, is_enough: Callable[[bytes], bool]) -> tuple[bytes, Blocks]:
    """The stream's first bytes, at most HEAD_BYTES, and the whole stream again."""
    head = b""
    for block in blocks:
        head += block
        if len(head) >= HEAD_BYTES or is_enough(head):
            break
    return head[:HEAD_BYTES], chain([head], blocks)


def has_line(head: bytes) -> bool:
    return b"\n" in head.lstrip()


def read_up_to(blocks: Blocks, limit: int) -> bytes:
    """Everything, or something longer than `limit` with the rest left unread."""
    content = bytearray()
    for block in blocks:
        content += block
        if len(content) > limit:
            break
    return bytes(content)
