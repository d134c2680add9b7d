"""A stream of bytes as an iterator of blocks, so that no stage waits for more than has come.

It may be in gzip, zstd, bzip2 or xz: known by content when read, and by name when written.
"""

import bz2
import lzma
import re
import select
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from io import FileIO
from itertools import chain
from typing import Any, NamedTuple

from zlib_ng import zlib_ng

from stream_dedup.errors import UnreadableError

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

Blocks = Iterator[bytes]

BLOCK_BYTES = 2**20  # also the size of a batch: large enough to be cheap, small enough for a cache
HEAD_BYTES = 2**16
_SELECT_LIMIT = 1024  # of descriptors

_SLICE_BYTES = 2**17  # what follows a member's end is copied, and a WARC has a member per record
_MOST_LAYERS = 3
_DICTIONARY_FRAME = b"\x5d\x2a\x4d\x18"  # the skippable frame that may start a .warc.zst
_MOST_DICTIONARY_BYTES = 2**25
_DAMAGE: tuple[Any, ...] = zlib_ng.error, OSError, lzma.LZMAError, zstd.ZstdError
_gzip_compressor = partial(zlib.compressobj, wbits=31)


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


def _zstd_decompressor(dictionary: Any = None) -> Any:
    # Large dumps are packed with `--long=31`, which a decoder refuses unless asked.
    return zstd.ZstdDecompressor(dictionary, {zstd.DecompressionParameter.window_log_max: 31})


class _ZstdFrames:
    """Makes a frame of each piece, with the content size and checksum that .warc.zst requires."""

    def compress(self, data: bytes) -> bytes:
        return zstd.compress(data, options={zstd.CompressionParameter.checksum_flag: 1})

    def flush(self) -> bytes:
        return b""


class Codec(NamedTuple):
    name: str
    suffix: str
    magic: bytes  # a pattern
    decompressor: Callable[[], Any]
    compressor: Callable[[], Any]


CODECS = (
    Codec("gzip", ".gz", rb"\x1f\x8b", partial(zlib_ng.decompressobj, 31), _gzip_compressor),
    Codec("zstd", ".zst", rb"\x28\xb5\x2f\xfd|[P-_]\*M\x18", _zstd_decompressor, _ZstdFrames),
    Codec("bzip2", ".bz2", rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2Decompressor, bz2.BZ2Compressor),
    Codec("xz", ".xz", rb"\xfd7zXZ\x00", lzma.LZMADecompressor, lzma.LZMACompressor),
)


def codec_for_name(name: str) -> Codec | None:
    return next((codec for codec in CODECS if name.lower().endswith(codec.suffix)), None)


def codec_for_content(head: bytes) -> Codec | None:
    return next((codec for codec in CODECS if re.match(codec.magic, head)), None)


def plain_suffix(name: str) -> str:
    """.csv for both a.CSV and a.csv.gz."""
    codec = codec_for_name(name)
    _, dot, suffix = name.lower().removesuffix(codec.suffix if codec else "").rpartition(".")
    return dot + suffix if dot else ""


def unpacked(blocks: Blocks) -> Blocks:
    """The stream without its compression, if it has any. Downloads are sometimes packed twice."""
    for _ in range(_MOST_LAYERS):
        head, blocks = peek(blocks, lambda head: len(head) >= 10 or head.endswith(b"\n"))
        codec = codec_for_content(head)
        if codec is None:
            break
        if head.startswith(_DICTIONARY_FRAME):
            codec, blocks = _with_dictionary(codec, head, blocks)
        blocks = decompressed(blocks, codec)
    return blocks


def _with_dictionary(codec: Codec, head: bytes, blocks: Blocks) -> tuple[Codec, Blocks]:
    """A codec that uses the dictionary in the stream's first frame, and the whole stream again."""
    size = min(int.from_bytes(head[4:8], "little"), _MOST_DICTIONARY_BYTES)
    start = read_up_to(blocks, 8 + size)
    content = start[8 : 8 + size]
    if codec_for_content(content) is codec:
        content = read_up_to(decompressed(iter([content]), codec), _MOST_DICTIONARY_BYTES)
    with suppress(ValueError):  # the frame holds something else, and is skipped like any other
        codec = codec._replace(decompressor=partial(_zstd_decompressor, zstd.ZstdDict(content)))
    return codec, chain([start], blocks)


def decompressed(blocks: Blocks, codec: Codec) -> Blocks:
    """Reads any number of members, in blocks of bounded size however well they are packed.

    `bz2.open` and `lzma.open`, and so xopen, take a later member that is damaged for the end.
    """
    member = None
    for block in blocks:
        ready = bytearray()
        for start in range(0, len(block), _SLICE_BYTES):
            data, is_drained = block[start : start + _SLICE_BYTES], False
            while data or not is_drained:
                if member is None:
                    data = data.lstrip(b"\0")  # padding
                    if not data:
                        break
                    member = codec.decompressor()
                try:
                    output = member.decompress(data, BLOCK_BYTES)
                except _DAMAGE as error:
                    raise UnreadableError(f"the {codec.name} data is damaged ({error})") from None
                ready += output
                is_drained = len(output) < BLOCK_BYTES
                if member.eof:
                    data, member = member.unused_data, None
                else:
                    data = getattr(member, "unconsumed_tail", b"")  # only zlib hands input back
                if len(ready) >= BLOCK_BYTES:
                    yield bytes(ready)
                    ready.clear()
        if ready:
            yield bytes(ready)
    if member is not None:
        raise UnreadableError(f"the {codec.name} data is truncated")
